//! The ways in which one block gives way to another, for the simulation to show that it meets each.
//!
//! Only a build for this package's tests records them.

macro_rules! ways {
    ($($(#[$doc:meta])+ $way:ident,)+) => {
        /// One way of giving way.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Way {
            $($(#[$doc])+ $way,)+
        }

        #[cfg(feature = "__faults")]
        impl Way {
            /// Every way.
            pub const ALL: &[Self] = &[$(Self::$way,)+];
        }
    };
}

ways! {
    /// A block runs again for `RerunCause::Conflict`.
    RerunForConflict,
    /// A block runs again for `RerunCause::Cycle`.
    RerunForCycle,
    /// A block runs again for `RerunCause::Patience`.
    RerunForPatience,
    /// A block runs again for `RerunCause::Idle`.
    RerunForIdle,
    /// A block runs again for `RerunCause::Dependency`.
    RerunForDependency,
    /// A block runs again for `RerunCause::Order`.
    RerunForOrder,
    /// A block runs again for `RerunCause::Bystander`.
    RerunForBystander,
    /// A block runs again for `RerunCause::Interrupted`.
    RerunForInterruption,
    /// A block that keeps losing rests between attempts.
    LoserBacksOff,
    /// A loser takes a new age, since it cannot get ahead of a younger block.
    LoserDemoted,

    /// A writer that waits for another variable gives this one up.
    BlockedWriterEvicted,
    /// A writer gives way to a block that it depends on.
    DependentWriterEvicted,
    /// A writer gives way because two chains have crossed.
    CrossedWriterEvicted,
    /// A writer on a chain gives way to an older block that has priority.
    OutrankedWriterEvicted,
    /// The first in a variable's line is passed, to break a cycle or because of the patience.
    QueuePassed,

    /// A block waits for another's reservation.
    ReservationAwaited,
    /// A reservation is taken away.
    ReservationRevoked,
    /// A reservation is taken away because another reserver has outlasted the patience.
    ReservationsRevokedTogether,

    /// A block waits for its turn among linked blocks.
    GroupLockAwaited,
    /// A block goes on out of turn.
    GroupLockWaived,

    /// A block waits for a place at a throttle.
    ThrottleAwaited,
    /// A block goes on without a place, since a joined future has taken hold of something.
    ThrottleWaived,
    /// A block gives its place back to wait for a partner.
    ThrottleLeftForPartner,
    /// Nobody has come through a throttle, so those inside stop counting.
    ThrottleReset,
    /// A throttle is no longer needed, or has grown old.
    ThrottleRetired,

    /// A handler gives way to an ask of its server.
    HandlerDisplaced,
    /// A handler that has called `retry` lets later messages by.
    HandlerSetAside,
    /// An ask waits until one that is joined with it has returned.
    AskHeld,
    /// An ask that was waiting to be sent is sent by a later one.
    AskSentByLaterAsk,
    /// A sender waits for room in a mailbox.
    RoomAwaited,
    /// A sender is let into a full mailbox, to break a cycle.
    RoomExceeded,
    /// A block yields because its task's budget is spent.
    BudgetSpent,

    /// A block stalls as it loses once more.
    StalledLosing,
    /// A block stalls behind another block.
    StalledBehindBlock,
    /// A block stalls at a mailbox that cannot take its message.
    StalledAtMailbox,
}

#[cfg(feature = "__faults")]
thread_local! {
    /// One bit for each way.
    static TAKEN: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

impl Way {
    /// Notes that it has been taken on this thread.
    #[inline(always)]
    pub(crate) fn note(self) {
        #[cfg(feature = "__faults")]
        TAKEN.set(TAKEN.get() | 1 << self as u32);
    }

    #[inline(always)]
    pub(crate) fn note_if(self, is_taken: bool) {
        if is_taken {
            self.note();
        }
    }

    /// Those that have been taken on this thread since the last call.
    #[cfg(feature = "__faults")]
    pub fn drain() -> impl Iterator<Item = Self> {
        let taken = TAKEN.take();
        Self::ALL.iter().copied().filter(move |&way| taken & 1 << way as u32 != 0)
    }
}
