//! What a generated mail type wraps: the way to a transactor, now or by a timer.

use std::sync::Arc;

use super::Methods;
use super::countdown::When;
use super::handle::Handle;
use super::letter::{Contents, Invocation, Letter};
use crate::Result;
use crate::txn::Method;

/// Where mail goes, and under which timer.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Sender<T: Methods> {
    pub(super) to: Handle<T>,
    pub(super) timer: Option<(Arc<str>, When)>,
}

impl<T: Methods> Handle<T> {
    /// For mail that is sent at once.
    pub fn mail(&self) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: None })
    }
}

impl<T: Methods> Sender<T> {
    /// Has `body` run later, as a call of `method`, if the current block commits.
    pub fn send<A, B, G>(
        &self,
        method: &'static Method,
        arguments: A,
        copy: fn(&A) -> A,
        body: B,
    ) -> impl Future<Output = Result<()>> + Send + use<T, A, B, G>
    where
        A: Send + 'static,
        B: Fn(Handle<T>, A) -> G + Copy + Send + Sync + 'static,
        G: Future<Output = Result<()>> + Send + 'static,
    {
        self.clone().dispatch(Arc::new(Invocation::new(method, arguments, copy, body)))
    }

    async fn dispatch(self, contents: Arc<dyn Contents<T>>) -> Result<()> {
        match &self.timer {
            None => {
                let letter = Letter::new(self.to.post(), contents, None);
                letter.address().send(letter.clone()).await
            }
            Some((name, when)) => self.to.set_timer(name, *when, contents).await,
        }
    }
}
