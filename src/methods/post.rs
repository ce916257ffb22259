//! What a transactor has only while it has mail or timers.

use std::sync::{Arc, Weak};

use futures::task::AtomicWaker;
use parking_lot::Mutex;

use super::Methods;
use super::handle::{Anchored, Handle};
use super::letter::Letter;
use super::round::Round;
use super::setting::Timers;
use crate::txn::Name;
use crate::util::background;
use crate::{Addr, TVar, WeakAddr, mailbox};

/// It is attached to the state, and keeps that alive but is no handle, so it can tell when the
/// last of those has gone.
pub(super) struct Post<T: Methods> {
    state: TVar<T>,
    links: Mutex<Links<T>>,
    pub(super) timers: Timers<T>,
}

struct Links<T: Methods> {
    anchor: Weak<dyn Anchored<T>>,
    /// How often a letter has found no handle, and made one.
    revivals: u64,
    /// The mailbox of the latest round, and its task.
    round: Option<(WeakAddr<Letter<T>>, Arc<AtomicWaker>)>,
}

/// A stretch of time without any handle.
#[derive(PartialEq, Eq)]
pub(super) struct Absence(u64);

impl<T: Methods> Post<T> {
    pub(super) fn new(state: TVar<T>, handle: &Handle<T>) -> Self {
        let links = Links { anchor: handle.downgrade(), revivals: 0, round: None };
        Self { state, links: Mutex::new(links), timers: Timers::default() }
    }

    /// A handle, even if all others have gone.
    pub(super) fn handle(&self) -> Handle<T> {
        let mut links = self.links.lock();
        Handle::upgrade(&links.anchor).unwrap_or_else(|| {
            let handle = Handle::anchor(self.state.clone());
            (links.anchor, links.revivals) = (handle.downgrade(), links.revivals + 1);
            handle
        })
    }

    /// `None` while there is a handle.
    pub(super) fn absence(&self) -> Option<Absence> {
        let links = self.links.lock();
        (links.anchor.strong_count() == 0).then_some(Absence(links.revivals))
    }

    /// Has the round look whether it is over, which it can be only if there is no handle.
    pub(super) fn nudge(&self) {
        let links = self.links.lock();
        let round = links.round.as_ref().filter(|_| links.anchor.strong_count() == 0);
        let task = round.and_then(|(_, task)| task.take());
        drop(links);
        task.into_iter().for_each(std::task::Waker::wake);
    }

    /// The address for a new letter. It begins a round if no other letter is left.
    pub(super) fn address(self: &Arc<Self>) -> Addr<Letter<T>> {
        let mut links = self.links.lock();
        if let Some(address) = links.round.as_ref().and_then(|(address, _)| address.upgrade()) {
            return address;
        }
        let (address, mailbox) = mailbox::open(Some(Name::short::<T>()), None);
        let task = Arc::new(AtomicWaker::new());
        let _earlier = links.round.replace((address.downgrade(), task.clone()));
        drop(links);
        background::spawn(Round { mailbox, task, post: self.clone() });
        address
    }
}

impl<T: Methods> Drop for Post<T> {
    fn drop(&mut self) {
        self.state.sweep_attachment();
    }
}
