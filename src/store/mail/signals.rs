//! Who has mail, as far as this process has heard. Each list is bounded: when one is full, the
//! recipients are found by a sweep of the table instead.

use std::collections::{HashSet, VecDeque};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::store::address::Address;
use crate::store::core::{Listener, Origin};
use crate::table::Row;

const MOST_RECIPIENTS: usize = 1024;

#[derive(Default)]
pub(super) struct Signals {
    /// Recipients to which this process has sent mail.
    pub(super) ready: Recipients,
    /// Recipients that can wait a moment: another process has sent their mail and is likely to handle
    /// it, or they have just been preempted.
    pub(super) deferred: Recipients,
    /// Recipients whose mail has been left in the store, to be tried again in a while.
    pub(super) leftover: Recipients,
    /// A letter that waited in `retry` has gone, so letters that found no room to wait may try again.
    pub(super) has_room: Notify,
    pub(super) wants_sweep: Notify,
}

impl Listener for Signals {
    fn added(&self, announced: &Row, origin: Origin) {
        let list = if origin == Origin::Own { &self.ready } else { &self.deferred };
        list.push(Address::read(&mut announced.fields()));
    }

    fn reset(&self) {
        self.wants_sweep.notify_one();
    }
}

/// A queue without duplicates.
#[derive(Default)]
pub(super) struct Recipients {
    state: Mutex<State>,
    has_any: Notify,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Address>,
    known: HashSet<Address>,
    has_overflowed: bool,
}

/// What a list gives.
pub(super) enum Signal {
    Recipient(Address),
    /// The list was full, and has left some recipients out.
    Overflow,
}

impl Recipients {
    pub(super) fn push(&self, to: Address) {
        let mut state = self.state.lock();
        if state.queue.len() >= MOST_RECIPIENTS {
            state.has_overflowed |= !state.known.contains(&to);
        } else if state.known.insert(to.clone()) {
            state.queue.push_back(to);
        }
        drop(state);
        self.has_any.notify_one();
    }

    /// Waits until `pop` has something to give.
    pub(super) async fn wait(&self) {
        while self.state.lock().queue.is_empty() {
            self.has_any.notified().await;
        }
    }

    pub(super) fn pop(&self) -> Option<Signal> {
        let State { queue, known, has_overflowed } = &mut *self.state.lock();
        match std::mem::take(has_overflowed) {
            true => Some(Signal::Overflow),
            false => known.take(&queue.pop_front()?).map(Signal::Recipient),
        }
    }

    pub(super) fn take_all(&self) -> Vec<Signal> {
        let State { queue, has_overflowed, .. } = std::mem::take(&mut *self.state.lock());
        let overflow = has_overflowed.then_some(Signal::Overflow);
        overflow.into_iter().chain(queue.into_iter().map(Signal::Recipient)).collect()
    }
}
