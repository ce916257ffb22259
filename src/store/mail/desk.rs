//! Where the writer leaves word of new mail and timers for the dispatcher.

use std::collections::{HashSet, VecDeque};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::change::{Address, Time};

/// Past so many recipients, they are found by a sweep of the store instead.
const MOST_RECIPIENTS: usize = 1024;

#[derive(Default)]
pub(in crate::store) struct Desk {
    recipients: Mutex<(VecDeque<Address>, HashSet<Address>)>,
    has_recipient: Notify,
    wants_sweep: Notify,
    has_leftover: Notify,
    has_room: Notify,
    earliest_timer: Mutex<Option<Time>>,
    has_timer: Notify,
}

impl Desk {
    /// Without an address, all mail and timers are looked at again soon.
    pub(in crate::store) fn note_mail(&self, to: Option<Address>) {
        let mut recipients = self.recipients.lock();
        let (line, known) = &mut *recipients;
        let to = to.filter(|to| line.len() < MOST_RECIPIENTS || known.contains(to));
        let bell = if to.is_some() { &self.has_recipient } else { &self.wants_sweep };
        line.extend(to.filter(|to| known.insert(to.clone())));
        drop(recipients);
        bell.notify_one();
    }

    pub(in crate::store) fn note_timer(&self, due: Time) {
        let mut earliest = self.earliest_timer.lock();
        *earliest = Some(earliest.map_or(due, |known| known.min(due)));
        drop(earliest);
        self.has_timer.notify_one();
    }

    /// Mail has been left in the store, to be tried again in a while.
    pub(super) fn note_leftover(&self) {
        self.has_leftover.notify_one();
    }

    pub(super) async fn next_leftover(&self) {
        self.has_leftover.notified().await;
    }

    /// A letter that was set aside has gone, so those like it may get on too.
    pub(super) fn note_room(&self) {
        self.has_room.notify_one();
    }

    pub(super) async fn next_room(&self) {
        self.has_room.notified().await;
    }

    pub(super) async fn next_recipient(&self) -> Address {
        loop {
            if let Some(to) = self.pop_recipient() {
                return to;
            }
            self.has_recipient.notified().await;
        }
    }

    fn pop_recipient(&self) -> Option<Address> {
        let (line, known) = &mut *self.recipients.lock();
        known.take(&line.pop_front()?)
    }

    pub(super) async fn next_sweep(&self) {
        self.wants_sweep.notified().await;
    }

    /// The earliest time of those that have been set since the last call.
    pub(super) fn take_timer(&self) -> Option<Time> {
        self.earliest_timer.lock().take()
    }

    pub(super) async fn next_timer(&self) {
        self.has_timer.notified().await;
    }
}
