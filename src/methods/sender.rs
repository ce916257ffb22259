//! What a generated mail type wraps: the way to a transactor, now or by a timer.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::Methods;
use super::countdown::When;
use super::handle::Handle;
use super::letter::{Contents, Invocation, Letter};
use crate::Result;
use crate::txn::Method;

/// What a generated handle wraps: the way to a transactor in memory, or to a stored one.
pub trait Home: Clone + Send + Sync + 'static {
    /// Returns whether the timer was pending.
    fn cancel_timer(self, name: Arc<str>) -> BoxFuture<'static, Result<bool>>;
}

/// Where mail goes, and under which timer.
///
/// It names its home directly, and a `NamedTimer` hides it behind `dyn`. With a field of the type
/// `T::__Home`, rustc cannot prove a future `Send` if `T` has a `&'static` in it.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Sender<H> {
    pub(crate) to: H,
    pub(crate) timer: Option<(Arc<str>, When)>,
}

impl<T: Methods<__Home = Self>> Handle<T> {
    /// For mail that is sent at once.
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
