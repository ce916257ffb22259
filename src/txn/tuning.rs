//! The thresholds that decide who goes first and how long anyone waits, each with its reason.
//!
//! Safety rests on none of them. They are constants, except that the simulation can set others for
//! its own thread, so that small programs meet what otherwise takes a crowd.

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
    // The clock.

    /// How long others wait for a parked block at first: longer than most I/O, and shorter than a
    /// user notices. It doubles whenever the block outlasts it.
    patience: Duration = millis(100);
    /// How long a variable is kept for a block that has been woken from `retry`. Short, since the
    /// block has no work to lose and its task may be busy.
    patience_with_sleepers: Duration = millis(2);
    /// The default of `Block::stall_limit`. It leaves the patience room to double eight times.
    stall_limit: Duration = Duration::from_secs(30);
    /// Fewer defeats than this never end a block, however long it has waited between them.
    losing_streak: u32 = 4;
    /// After so many defeats a block is not about to win, and rests between attempts.
    hopeless_defeats: u32 = 10;
    /// A block that keeps calling `restart` rests once in so many attempts, to spare the processor.
    restarts_between_rests: u32 = 1024;

    // Lines.

    /// How often the first in a variable's line may be woken and find that a newcomer has been
    /// quicker. Strict turns would put every block on a hot variable to sleep; no limit would
    /// starve the line.
    line_passes: u32 = 2;
    /// The same for a block that sleeps until a collection meets its need. A pass costs that block
    /// only a look, so it can afford more of them.
    sleeper_passes: u32 = 7;
    /// Once in so many wakes from `retry`, the variable is reserved for the block, which would
    /// otherwise miss every short-lived value.
    wakes_between_grants: u32 = 3;

    // Reservations and turns.

    /// After so many defeats, at least one, a block reserves what it reads. A single defeat is
    /// mostly chance, and not worth making writers wait for.
    defeats_for_priority: u32 = 2;
    /// Not every loss shows who won, so after so many defeats a block with partners assumes that
    /// they did, and takes turns with them.
    unexplained_defeats: u32 = 2;
    /// Writers get so many times as long as a reader has kept them waiting, up to the patience.
    /// Some of that time goes to the reader's clearing up, and to its next attempts.
    writers_share: u32 = 2;
    /// So many of a loser's first reads tell whether it reads what another reader has just let go
    /// of. Looking at all would make each loss of a long reader as slow as its attempt.
    telling_reads: usize = 8;
    /// A block that parks tells only so many of its latest reservations, since it may park very
    /// often. Whoever waits for an earlier one finds out when its own clock next looks.
    poked_reservations: usize = 16;

    // Throttles.

    /// So many of a loser's latest reads, writes and asks may go behind a throttle. What it has
    /// lost over is almost always among them.
    throttled_accesses: usize = 8;
    /// A throttle with so many places to spare is no longer needed. A new one has half as many.
    spare_places: usize = 16;
    /// So many blocks that come through a throttle earn one more place.
    blocks_per_place: u32 = 16;
    /// The second place takes longer to earn, since one too many among few soon makes a loser.
    blocks_for_second_place: usize = 96;
    /// After so many blocks a throttle makes way for a new one, which leaves out what has cooled.
    throttle_lifetime: u32 = 1 << 17;
    /// The shortest time in which someone must come through a throttle before those inside count
    /// as stuck. It is the timer's resolution, and adapts from there to the pace of the crowd.
    throttle_period: Duration = millis(1);

    // Work that is cut short.

    /// How many edges a search for a path between two blocks looks at. The answer only picks a
    /// victim, and an unbounded search would make a long ring quadratic.
    reach_budget: usize = 256;
    /// A block spends one unit of tokio's budget on so many operations, so that a small block
    /// never yields half way.
    operations_per_unit: u32 = 64;

    // Servers.

    /// A server that has had fewer jobs than this may be one of very many, so it frees its buffers
    /// whenever it runs out of work. A busier one keeps them, and allocates nothing.
    server_warm_up: u8 = 32;
    /// A server waits rather than have more handlers than this wait for a store, since a failed
    /// write runs them all again.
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
