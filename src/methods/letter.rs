//! One piece of mail: a call that is yet to be made.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Methods;
use super::handle::Handle;
use super::post::Post;
use super::setting::Setting;
use crate::mailbox::dead_letter;
use crate::txn::{Method, Name, Subject, context};
use crate::{Addr, Error, Result};

/// A method of `T` with its arguments.
pub(super) trait Contents<T: Methods>: Send + Sync {
    fn call(&self, on: Handle<T>) -> BoxFuture<'static, Result<()>>;

    /// Reports it as a dead letter.
    fn bury(&self, cause: Error);
}

pub(super) struct Invocation<A, B> {
    method: &'static Method,
    /// Lets it be shared although the arguments need not be `Sync`.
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

impl<T, A, B, G> Contents<T> for Invocation<A, B>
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

    fn bury(&self, cause: Error) {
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

/// What a letter from a timer carries.
pub(super) struct Firing<T: Methods> {
    pub(super) setting: Setting<T>,
    /// Is told if the letter fails, and dropped with it otherwise.
    pub(super) countdown: Mutex<Option<oneshot::Sender<Error>>>,
}

#[derive(Clone)]
pub(super) struct Letter<T: Methods>(Arc<Envelope<T>>);

struct Envelope<T: Methods> {
    contents: Arc<dyn Contents<T>>,
    firing: Option<Firing<T>>,
    /// Only letters hold addresses, so the mailbox closes with the last of them.
    address: Addr<Letter<T>>,
    post: Arc<Post<T>>,
}

impl<T: Methods> Letter<T> {
    pub(super) fn new(
        post: Arc<Post<T>>,
        contents: Arc<dyn Contents<T>>,
        firing: Option<Firing<T>>,
    ) -> Self {
        Self(Arc::new(Envelope { contents, firing, address: post.address(), post }))
    }

    pub(super) fn address(&self) -> &Addr<Self> {
        &self.0.address
    }

    /// The block that handles it.
    pub(super) async fn open(self) -> Result<()> {
        let Envelope { contents, firing, post, .. } = &*self.0;
        match firing {
            Some(firing) if !firing.setting.fire().await => Ok(()),
            _ => contents.call(post.handle()).await,
        }
    }

    pub(super) fn reject(self, cause: Error) {
        match &self.0.firing {
            None => self.0.contents.bury(cause),
            // The rollback has left the timer pending, so it may yet be cancelled instead.
            Some(firing) => drop(firing.countdown.lock().take().map(|timer| timer.send(cause))),
        }
    }
}

impl<T: Methods> Drop for Envelope<T> {
    /// It may have been pending, and the last that could have woken those that are set aside.
    fn drop(&mut self) {
        self.post.nudge();
    }
}
