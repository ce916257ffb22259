//! The thresholds that decide who goes first and how long anyone waits, each with its reason.
//!
//! No commit's correctness rests on any of them. They are constants, except that the simulation sets
//! lower ones for its own thread, so that small programs meet what otherwise takes a crowd.

use std::time::Duration;

macro_rules! thresholds {
    ($($(#[$reason:meta])+ $name:ident: $type:ty = $value:expr;)+) => {
        /// One value for each threshold.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Tuning {
            $($(#[$reason])+ pub $name: $type,)+
        }

        impl Tuning {
            /// The values that the library runs with.
            pub const DEFAULT: Self = Self { $($name: $value,)+ };
        }
    };
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

thresholds! {
    // The queue.

    /// How often a variable's first waiter may be woken and find that a newcomer has been quicker.
    /// A strict order would put every block on a hot variable to sleep, and no limit would starve
    /// the queue.
    queue_passes: u32 = 2;

    // The search for deadlocks.

    /// How many edges a search among the dependencies of a block may visit. The answer only picks a
    /// victim, and an unbounded search would make a long ring quadratic.
    reach_budget: usize = 256;

    // The timer.

    /// How long others wait for a parked block at first: longer than most I/O, and shorter than a
    /// user notices. It doubles whenever the block outlasts it.
    patience: Duration = millis(100);
    /// The patience with a block that has been woken from `retry` and has yet to run. Short, since
    /// the block has no work to lose and its task may be busy.
    patience_with_woken: Duration = millis(2);
    /// The default of `Block::stall_limit`. It leaves the patience room to double eight times.
    stall_limit: Duration = Duration::from_secs(30);
    /// A block with fewer defeats never stalls by losing, however long it waited between them.
    losing_streak: u32 = 4;
    /// A block that keeps losing or restarting backs off once in so many attempts. That spares the
    /// processor, and lets a paused clock reach the stall limit.
    attempts_between_backoffs: u32 = 128;

    // Priority.

    /// After so many defeats, at least one, a block reserves what it reads. A single defeat is
    /// mostly chance, and not worth making writers wait for.
    defeats_for_priority: u32 = 2;
    /// Once in so many wakes from `retry`, the variable is reserved for the block, which could
    /// otherwise miss every short-lived value.
    wakes_for_priority: u32 = 3;
    /// Writers get so many times as long as a reader has kept them waiting, up to the patience.
    /// Some of that time goes to the reader's rollback and next attempts.
    writers_share: u32 = 2;
    /// How many of a block's reads, writes or reservations a scheduling decision looks at. Looking
    /// at all would make each loss or park of a long block as slow as its whole attempt.
    sampled_entries: usize = 8;

    // The admission limit.

    /// The permits of a new throttle. The loss that creates the throttle halves them at once.
    initial_permits: usize = 8;
    /// So many blocks must pass through a throttle to earn it one more permit.
    blocks_per_permit: u32 = 16;
    /// The second permit takes longer to earn, since one too many among few soon makes a loser.
    blocks_for_second_permit: usize = 96;
    /// After so many blocks a throttle retires. Its successor leaves out what is no longer hot.
    throttle_lifetime: u32 = 1 << 17;
    /// The shortest time in which some block must leave a throttle before the holders of its permits
    /// count as stuck. It is the timer's resolution, and adapts from there to the crowd's pace.
    throttle_period: Duration = millis(1);

    // Sharing a thread, and servers.

    /// A block spends one unit of tokio's budget on so many operations, so that a small block
    /// never yields half way.
    operations_per_unit: u32 = 64;
    /// A server that has had fewer jobs than this may be one of very many, so it frees its buffers
    /// whenever it runs out of work. A busier one keeps them, and allocates nothing.
    server_warm_up: u8 = 32;
    /// The most handlers of one server that wait for a store, since a failed write reruns them all.
    handlers_ahead: usize = 256;
    /// How long a one-way message waits before it tries a store again, so that an outage is no spin.
    pause_for_store: Duration = millis(250);
}

#[cfg(not(feature = "__faults"))]
#[inline(always)]
pub(crate) const fn tuning() -> Tuning {
    Tuning::DEFAULT
}

#[cfg(feature = "__faults")]
thread_local! {
    static CURRENT: std::cell::Cell<Tuning> = const { std::cell::Cell::new(Tuning::DEFAULT) };
}

#[cfg(feature = "__faults")]
#[inline(always)]
pub(crate) fn tuning() -> Tuning {
    CURRENT.get()
}

#[cfg(feature = "__faults")]
impl Tuning {
    /// Has the engine use these values whenever it runs on this thread.
    pub fn install(self) {
        CURRENT.set(self);
    }
}
