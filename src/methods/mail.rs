//! A transactor's mailbox and the task that serves it, which exist only while it has mail.

use std::future::poll_fn;
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::task::AtomicWaker;
use parking_lot::Mutex;

use super::Methods;
use super::handle::{DynInner, Handle};
use super::letter::Letter;
use super::timer::Timers;
use crate::actor::{Handler, Serve};
use crate::mailbox::{self, Cell};
use crate::txn::{Name, Subject};
use crate::util::background::{self, BackgroundTask};
use crate::{Addr, Error, Mailbox, TVar, WeakAddr};

/// A transactor's mail and timers. Attached to the state's variable while there are any.
///
/// Keeps the state alive without counting as a handle, so it can tell when the last one has gone.
pub(super) struct MailState<T: Methods> {
    state: TVar<T>,
    links: Mutex<Links<T>>,
    pub(super) timers: Timers<T>,
}

/// Weak references to what comes and goes during a [`MailState`]'s life.
struct Links<T: Methods> {
    /// What the handles share. Dead while there is no handle.
    inner: Weak<dyn DynInner<T>>,
    /// How many times a letter has found no handle, and made one.
    revivals: u64,
    /// The mailbox and waker of the latest [`MailTask`].
    task: Option<(WeakAddr<Letter<T>>, Arc<AtomicWaker>)>,
}

/// Identifies one period without any handle. Two are equal only if no handle existed in between.
#[derive(PartialEq, Eq)]
pub(super) struct NoHandles(u64);

impl<T: Methods> MailState<T> {
    pub(super) fn new(state: TVar<T>, handle: &Handle<T>) -> Self {
        let links = Links { inner: handle.downgrade(), revivals: 0, task: None };
        Self { state, links: Mutex::new(links), timers: Timers::default() }
    }

    /// A handle to the transactor, even if all others have gone.
    pub(super) fn handle(&self) -> Handle<T> {
        let mut links = self.links.lock();
        Handle::upgrade(&links.inner).unwrap_or_else(|| {
            let handle = Handle::from_state(self.state.clone());
            (links.inner, links.revivals) = (handle.downgrade(), links.revivals + 1);
            handle
        })
    }

    /// The current period without handles, or `None` while there is a handle.
    pub(super) fn no_handles(&self) -> Option<NoHandles> {
        let links = self.links.lock();
        (links.inner.strong_count() == 0).then_some(NoHandles(links.revivals))
    }

    /// If no handle is left, wakes the [`MailTask`] to check whether it can end.
    pub(super) fn wake_if_no_handles(&self) {
        let links = self.links.lock();
        let task = links.task.as_ref().filter(|_| links.inner.strong_count() == 0);
        let waker = task.and_then(|(_, waker)| waker.take());
        drop(links);
        waker.into_iter().for_each(std::task::Waker::wake);
    }

    /// The address for a new letter. Starts a [`MailTask`] if no other letter is left.
    pub(super) fn address(self: &Arc<Self>) -> Addr<Letter<T>> {
        let mut links = self.links.lock();
        if let Some(address) = links.task.as_ref().and_then(|(address, _)| address.upgrade()) {
            return address;
        }
        let (address, mailbox) = mailbox::open(Some(Name::short::<T>()), None);
        let waker = Arc::new(AtomicWaker::new());
        let _earlier = links.task.replace((address.downgrade(), waker.clone()));
        drop(links);
        background::spawn(MailTask { mailbox, waker, mail_state: self.clone() });
        address
    }
}

impl<T: Methods> Drop for MailState<T> {
    fn drop(&mut self) {
        self.state.sweep_attachment();
    }
}

/// The task that serves a transactor's mail, from the first letter until none is left.
struct MailTask<T: Methods> {
    mailbox: Mailbox<Letter<T>>,
    waker: Arc<AtomicWaker>,
    mail_state: Arc<MailState<T>>,
}

impl<T: Methods> BackgroundTask for MailTask<T> {
    async fn run(&mut self) {
        let Self { mailbox, waker, mail_state } = self;
        let mut serve = Serve::new(mailbox, LetterHandler(Letter::handle));
        poll_fn(|cx| {
            waker.register(cx.waker());
            // Read before serving, so that serving sees all that the last handle has done.
            let no_handles = mail_state.no_handles();
            let served = serve.poll_unpin(cx).map(drop);
            let is_idle =
                || serve.is_idle() && mailbox.is_empty() && mail_state.no_handles() == no_handles;
            if no_handles.is_some() && is_idle() {
                // Any letters that are left wait in `retry` for a change that nobody can make any
                // more. Closing turns them into dead letters.
                mailbox.shared().close();
            }
            served
        })
        .await;
    }
}

/// Handles letters with the function inside, and lets a letter report its own rejection.
struct LetterHandler<O>(O);

impl<T: Methods, F, O: Fn(Letter<T>) -> F> Handler<Letter<T>, F> for LetterHandler<O> {
    fn handle(&self, letter: Letter<T>) -> F {
        self.0(letter)
    }

    fn reject(cell: Cell<Letter<T>>, _: &Subject, cause: Error) {
        cell.into_message().reject(cause);
    }
}
