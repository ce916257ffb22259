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
    /// This process has sent them mail.
    pub(super) ready: Recipients,
    /// They can wait a moment: another process has sent the mail and is likely to handle it, or they
    /// have just had their turn.
    pub(super) soon: Recipients,
    /// Their mail has been left in the store, to be tried again in a while.
    pub(super) leftover: Recipients,
    /// A letter that was set aside has gone, so those like it may get on too.
    pub(super) has_room: Notify,
    pub(super) wants_sweep: Notify,
}

impl Listener for Signals {
    fn added(&self, announced: &Row, origin: Origin) {
        let list = if origin == Origin::Own { &self.ready } else { &self.soon };
        list.push(Address::read(&mut announced.fields()));
    }

    fn reset(&self) {
        self.wants_sweep.notify_one();
    }
}

/// A queue in which nobody stands twice.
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
    /// Some have been left out.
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
