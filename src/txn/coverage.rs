//! The decisions that scheduling can take, recorded so that the simulation can show it meets each.
//!
//! Only a build for this package's tests records them.

macro_rules! ways {
    ($($(#[$doc:meta])+ $way:ident,)+) => {
        /// One decision of the scheduler.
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
    /// A block that keeps losing backs off between attempts.
    LoserBacksOff,
    /// A loser takes a new age, since it cannot get ahead of a younger block.
    LoserDemoted,

    /// A writer that waits for one variable is aborted by a block that wants another.
    BlockedWriterEvicted,
    /// A writer gives way to a block that it depends on.
    DependentWriterEvicted,
    /// A writer gives way because two chains have crossed.
    CrossedWriterEvicted,
    /// A writer on a chain gives way to an older block that has priority.
    OutrankedWriterEvicted,
    /// A variable's first waiter is passed, to break a cycle or because its patience has run out.
    QueuePassed,

    /// A block waits for another's reservation.
    ReservationAwaited,
    /// A reservation is taken away.
    ReservationRevoked,
    /// A reservation is taken away because another reserver has outlasted the patience.
    ReservationsRevokedTogether,

    /// A block waits for the lock of its group of linked blocks.
    GroupLockAwaited,
    /// A block goes on without its group's lock.
    GroupLockWaived,

    /// A block waits for a throttle's permit.
    ThrottleAwaited,
    /// A block goes on without a permit, since a joined future has taken hold of something.
    ThrottleWaived,
    /// A block gives its permit back to wait for a partner.
    ThrottleLeftForPartner,
    /// No permit has come back for a whole period, so those that are out stop counting.
    ThrottleReset,
    /// A throttle has reached its lifetime.
    ThrottleRetired,

    /// A handler gives way to an ask of its server.
    HandlerDisplaced,
    /// A handler that has called `retry` lets later messages by.
    HandlerSetAside,
    /// An ask waits until an earlier ask that is joined with it has returned.
    AskHeld,
    /// An ask that was waiting to be sent is sent by a later ask.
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
    /// Records that this decision has been taken on this thread.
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

    /// The decisions that have been taken on this thread since the last call.
    #[cfg(feature = "__faults")]
    pub fn drain() -> impl Iterator<Item = Self> {
        let taken = TAKEN.take();
        Self::ALL.iter().copied().filter(move |&way| taken & 1 << way as u32 != 0)
    }
}
