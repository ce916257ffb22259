//! Putting one message into a mailbox, waiting for room if need be.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::task;

use crate::mailbox::cell::{Asker, Cell, Message, Origin, Pending};
use crate::mailbox::state::{OpenState, Queue, ReadMode, Shared};
use crate::txn::coverage::Way;
use crate::txn::{CallId, Role, TxnLog, WaitReason, Waiting, context, note_progress, poll_gate};
use crate::util::sync::{Arc, MutexGuard};
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// A sent cell's sequence number, and whether the mailbox had a server then.
#[derive(Clone, Copy)]
pub(in crate::mailbox) struct Sent {
    pub(in crate::mailbox) seq: u64,
    pub(in crate::mailbox) has_server: bool,
}

/// The state of a sender that has had to wait for room.
#[derive(Default)]
pub(in crate::mailbox) struct RoomWaiter {
    ticket: Option<u64>,
    waiting: Waiting,
}

/// What a sender does if a bounded mailbox has no room for it.
pub(in crate::mailbox) enum WhenFull<'a> {
    Refuse,
    /// Join the queue for room.
    Wait(&'a mut Option<Box<RoomWaiter>>, &'a Waker),
    /// Send anyway: the sender is a sink that has been granted a send.
    Overfill,
}

/// Why a mailbox does not accept a message.
#[derive(Clone, Copy)]
pub(in crate::mailbox) enum Refusal {
    Full,
    Closed,
}

/// A mailbox that has accepted one message, and stays locked until the message is put in.
pub(in crate::mailbox) struct SendGuard<'a, M> {
    shared: &'a Arc<Shared<M>>,
    queue: MutexGuard<'a, Queue<M>>,
}

impl<M: Message> Shared<M> {
    /// Locks the mailbox if it accepts a message now. `is_call` marks an ask from a block.
    #[inline(always)]
    pub(in crate::mailbox) fn try_lock_for_send<'a>(
        self: &'a Arc<Self>,
        log: Option<&TxnLog>,
        is_call: bool,
        when_full: WhenFull<'_>,
    ) -> Result<SendGuard<'a, M>, Refusal> {
        let mut queue = self.queue.lock();
        if queue.open_state != OpenState::Open {
            return Err(Refusal::Closed);
        }
        if queue.room.is_some() && !queue.take_room(log, is_call, when_full) {
            return Err(Refusal::Full);
        }
        Ok(SendGuard { shared: self, queue })
    }
}

impl<M: Message> SendGuard<'_, M> {
    /// Adds the message, pending if there is a `log`. `contents` gives the message and its asker.
    #[inline(always)]
    pub(in crate::mailbox) fn put(
        self,
        contents: impl FnOnce() -> (M, Option<Arc<dyn Asker>>),
        log: Option<&mut TxnLog>,
        call: Option<CallId>,
    ) -> Sent {
        let mut wakers = Wakers::default();
        let Self { shared, mut queue } = self;
        let (seq, read_mode, task) = (queue.next_seq(), queue.read_mode, task::try_id());
        let cell = || {
            let (message, asker) = contents();
            Cell::new(message, task, asker)
        };
        if let Some(log) = log {
            if call.is_none() {
                log.flags.sent_one_way = true;
                log.flags.sent_to_server |=
                    matches!(read_mode, ReadMode::NotYet | ReadMode::Served);
            } else if !queue.lanes().unsent.is_empty() {
                shared.send_unsent(&mut queue, seq, log, &mut wakers);
            }
            log.note_mail(shared.clone(), seq, Role::Sent);
            let lane = queue.lane_for(log.txn.id(), call.is_some());
            let mut origin = || Origin { txn: log.handle(), scope: log.scopes.current, call };
            lane.push(seq, Pending { cell: cell(), origin: origin() });
        } else {
            queue.stable.push(seq, cell());
        }
        queue.announce(seq, &mut wakers);
        let has_server = queue.has_server;
        drop(queue);
        Sent { seq, has_server }
    }

    /// Sends the request that has been waiting under `seq`.
    #[cold]
    pub(in crate::mailbox) fn put_unsent(self, seq: u64, log: &mut TxnLog) -> Sent {
        let mut wakers = Wakers::default();
        let Self { shared, mut queue } = self;
        shared.send_unsent(&mut queue, seq, log, &mut wakers);
        Sent { seq, has_server: queue.has_server }
    }
}

impl<M> Queue<M> {
    /// Whether the sender may send now, in which case it leaves the queue for room. If not, it
    /// joins the queue.
    #[inline(never)]
    fn take_room(&mut self, log: Option<&TxnLog>, is_call: bool, when_full: WhenFull<'_>) -> bool {
        let (length, fresh, txn) = (self.len(), self.next_seq(), log.map(|log| log.txn.id()));
        let Some(room) = &mut self.room else {
            return true;
        };
        let needs_no_room = is_call && self.read_mode == ReadMode::Served;
        let (waiter, waker) = match when_full {
            WhenFull::Refuse => return needs_no_room || room.admits(None, txn, length),
            WhenFull::Wait(waiter, waker) => (waiter, waker),
            WhenFull::Overfill => return true,
        };
        let admitted = needs_no_room
            || room.admits(waiter.as_ref().and_then(|waiter| waiter.ticket), txn, length);
        if !admitted {
            room.wait(*waiter.get_or_insert_default().ticket.get_or_insert(fresh), txn, waker);
        } else if let Some(ticket) = waiter.as_mut().and_then(|waiter| waiter.ticket.take()) {
            room.leave(ticket);
        }
        admitted
    }
}

/// One sender's wait for a mailbox to accept its message. The drop leaves the queue for room.
pub(in crate::mailbox) struct SendState<'a, M> {
    pub(in crate::mailbox) shared: &'a Arc<Shared<M>>,
    /// Boxed, since few senders ever wait.
    waiter: Option<Box<RoomWaiter>>,
}

impl<'a, M: Message> SendState<'a, M> {
    #[inline]
    pub(in crate::mailbox) fn new(shared: &'a Arc<Shared<M>>) -> Self {
        Self { shared, waiter: None }
    }

    /// Waits until the mailbox accepts a message. Gives `None` if it is closed.
    #[inline(always)]
    pub(in crate::mailbox) fn poll_lock(
        &mut self,
        mut log: Option<&mut TxnLog>,
        is_call: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<SendGuard<'a, M>>> {
        ready!(poll_gate(log.as_deref_mut(), cx));
        let when_full = WhenFull::Wait(&mut self.waiter, cx.waker());
        let guard = match self.shared.try_lock_for_send(log.as_deref(), is_call, when_full) {
            Ok(guard) => Some(guard),
            Err(Refusal::Closed) => None,
            Err(Refusal::Full) => {
                log.into_iter().for_each(|log| self.park(log));
                return Poll::Pending;
            }
        };
        note_progress(log.as_deref(), cx);
        if let Some((waiter, log)) = self.waiter.as_mut().zip(log) {
            waiter.waiting.end(log);
        }
        Poll::Ready(guard)
    }

    /// Records in the block's log that it waits for room.
    #[cold]
    fn park(&mut self, log: &mut TxnLog) {
        Way::RoomAwaited.note();
        self.waiter
            .get_or_insert_default()
            .waiting
            .note(log, WaitReason::Room, || self.shared.clone());
    }
}

impl<M> Drop for SendState<'_, M> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[expect(clippy::boxed_local, reason = "it is freed here, off the common path")]
        fn leave<M>(shared: &Shared<M>, waiter: Box<RoomWaiter>) {
            if let Some(ticket) = waiter.ticket {
                let mut wakers = Wakers::default();
                let mut queue = shared.queue.lock();
                queue.room.iter_mut().for_each(|room| room.leave(ticket));
                queue.wake_waiters(&mut wakers);
            }
        }
        if let Some(waiter) = self.waiter.take() {
            leave(self.shared, waiter);
        }
    }
}

/// The future of a one-way message.
pub(in crate::mailbox) struct Sending<'a, M> {
    send_state: SendState<'a, M>,
    message: Option<M>,
}

/// The message is never pinned.
impl<M> Unpin for Sending<'_, M> {}

impl<'a, M: Message> Sending<'a, M> {
    #[inline]
    pub(in crate::mailbox) fn new(shared: &'a Arc<Shared<M>>, message: M) -> Self {
        Self { send_state: SendState::new(shared), message: Some(message) }
    }

    /// Gives false if the mailbox is closed.
    #[inline(always)]
    fn poll_in(&mut self, mut log: Option<&mut TxnLog>, cx: &mut Context<'_>) -> Poll<bool> {
        let Some(guard) = ready!(self.send_state.poll_lock(log.as_deref_mut(), false, cx)) else {
            return Poll::Ready(false);
        };
        let mut message = || self.message.take().expect("a send is not polled once it is ready");
        guard.put(|| (message(), None), log, None);
        Poll::Ready(true)
    }

    #[inline]
    fn poll_outside(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.poll_in(None, cx)
    }

    #[inline(never)]
    fn poll_in_block(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<bool> {
        self.poll_in(Some(log), cx)
    }
}

impl<M: Message> Future for Sending<'_, M> {
    type Output = Result<()>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // Two calls, so that the one outside a block is compiled without a trace of blocks.
        let polled = match context::is_in_block() {
            false => self.poll_outside(cx),
            true => {
                context::with(|log| log.map_or(Poll::Pending, |log| self.poll_in_block(log, cx)))
            }
        };
        polled.map(|is_sent| if is_sent { Ok(()) } else { Err(Error::Closed) })
    }
}
