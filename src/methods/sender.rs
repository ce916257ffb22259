//! What a generated mail type wraps: it sends a transactor mail, at once or by a timer.

use std::sync::Arc;
use std::time::SystemTime;

use futures::future::BoxFuture;

use super::Methods;
use super::handle::Handle;
use super::letter::{DynInvocation, Invocation, Letter};
use super::timer::TimerRequest;
use crate::Result;
use crate::txn::Method;

/// What a generated handle wraps: a reference to a transactor in memory, or to a stored one.
pub trait Home: Clone + Send + Sync + 'static {
    /// Cancels the timer called `name`, and returns whether it was pending.
    fn cancel_timer(self, name: Arc<str>) -> BoxFuture<'static, Result<bool>>;

    /// When the timer called `name` fires next, if it is pending.
    fn timer_due(self, name: Arc<str>) -> BoxFuture<'static, Result<Option<SystemTime>>>;
}

/// Where mail goes, and under which timer.
///
/// It is generic over the handle's type, which a `NamedTimer` hides behind `dyn`, because with a
/// field of the type `T::__Home` rustc cannot prove a future `Send` if `T` has a `&'static` in it.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Sender<H> {
    pub(crate) to: H,
    pub(crate) timer: Option<TimerRequest>,
}

impl<T: Methods<__Home = Self>> Handle<T> {
    /// The transactor's `#[mail]` methods, for mail that is sent at once.
    pub fn mail(&self) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: None })
    }
}

impl<T: Methods<__Home = Handle<T>>> Sender<Handle<T>> {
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

    /// Sends the letter, or sets the timer that will.
    async fn dispatch(self, invocation: Arc<dyn DynInvocation<T>>) -> Result<()> {
        match &self.timer {
            None => {
                let letter = Letter::new(self.to.mail_state(), invocation, None);
                letter.address().send(letter.clone()).await
            }
            Some(request) => self.to.set_timer(request, invocation).await,
        }
    }
}
