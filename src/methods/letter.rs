//! One piece of mail: a call that is yet to be made.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Methods;
use super::handle::Handle;
use super::mail::MailState;
use super::timer::TimerSetting;
use crate::mailbox::dead_letter;
use crate::txn::{Method, Name, Subject, context};
use crate::{Addr, Error, Result};

/// A method of `T` with its arguments, whose types are erased.
pub(super) trait DynInvocation<T: Methods>: Send + Sync {
    /// Calls the method in the current block.
    fn call(&self, on: Handle<T>) -> BoxFuture<'static, Result<()>>;

    /// Reports the arguments as a dead letter.
    fn report_dead_letter(&self, cause: Error);
}

/// A `#[mail]` method with its arguments.
pub(super) struct Invocation<A, B> {
    method: &'static Method,
    /// In a mutex, so that the letter is `Sync` although the arguments need not be.
    arguments: Mutex<A>,
    copy: fn(&A) -> A,
    body: B,
}

impl<A, B> Invocation<A, B> {
    pub(super) fn new(method: &'static Method, arguments: A, copy: fn(&A) -> A, body: B) -> Self {
        Self { method, arguments: Mutex::new(arguments), copy, body }
    }

    fn arguments(&self) -> A {
        (self.copy)(&self.arguments.lock())
    }
}

impl<T, A, B, G> DynInvocation<T> for Invocation<A, B>
where
    T: Methods,
    A: Send + 'static,
    B: Fn(Handle<T>, A) -> G + Copy + Send + Sync + 'static,
    G: Future<Output = Result<()>> + Send + 'static,
{
    fn call(&self, on: Handle<T>) -> BoxFuture<'static, Result<()>> {
        let Self { method, copy, body, .. } = *self;
        context::with(|log| log.map(|log| log.set_name(method.name)));
        let copy = move |(on, arguments): &(Handle<T>, A)| (on.clone(), copy(arguments));
        let body = move |(on, arguments)| body(on, arguments);
        on.call(method, (on.clone(), self.arguments()), copy, body).boxed()
    }

    fn report_dead_letter(&self, cause: Error) {
        let recipient = Subject::Mailbox(Name::short::<T>());
        dead_letter::report_for(
            Some(self.method.name),
            self.arguments(),
            self.copy,
            &recipient,
            cause,
        );
    }
}

/// What a letter carries if a timer sent it.
pub(super) struct Firing<T: Methods> {
    pub(super) setting: TimerSetting<T>,
    /// Tells the timer's task why the letter failed. Is just dropped if the letter succeeds.
    pub(super) on_failure: Mutex<Option<oneshot::Sender<Error>>>,
}

/// One piece of mail: a call that is yet to be made. Cloning it is cheap.
#[derive(Clone)]
pub(super) struct Letter<T: Methods>(Arc<Envelope<T>>);

/// What the clones of a [`Letter`] share.
struct Envelope<T: Methods> {
    invocation: Arc<dyn DynInvocation<T>>,
    firing: Option<Firing<T>>,
    /// Only letters hold addresses, so the mailbox closes with the last of them.
    address: Addr<Letter<T>>,
    mail_state: Arc<MailState<T>>,
}

impl<T: Methods> Letter<T> {
    pub(super) fn new(
        mail_state: Arc<MailState<T>>,
        invocation: Arc<dyn DynInvocation<T>>,
        firing: Option<Firing<T>>,
    ) -> Self {
        Self(Arc::new(Envelope { invocation, firing, address: mail_state.address(), mail_state }))
    }

    pub(super) fn address(&self) -> &Addr<Self> {
        &self.0.address
    }

    /// The body of the block that handles the letter. Does nothing if its timer has been cancelled
    /// or replaced.
    pub(super) async fn handle(self) -> Result<()> {
        let Envelope { invocation, firing, mail_state, .. } = &*self.0;
        match firing {
            Some(firing) if !firing.setting.fire().await => Ok(()),
            _ => invocation.call(mail_state.handle()).await,
        }
    }

    /// Reports that the letter will never be handled.
    pub(super) fn reject(self, cause: Error) {
        match &self.0.firing {
            None => self.0.invocation.report_dead_letter(cause),
            // The rollback has left the timer pending, so it may yet be cancelled. The timer's task
            // decides whether this is a dead letter.
            Some(firing) => drop(firing.on_failure.lock().take().map(|timer| timer.send(cause))),
        }
    }
}

impl<T: Methods> Drop for Envelope<T> {
    /// An annihilated letter may have been the last that could wake those that wait in `retry`, so
    /// the task checks again whether to end.
    fn drop(&mut self) {
        self.mail_state.wake_if_no_handles();
    }
}
