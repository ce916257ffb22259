//! Named timers: the public handle, and setting and cancelling a timer of a transactor in memory.

mod task;
mod variable;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::{AbortHandle, BoxFuture};
use tokio::runtime;

use crate::methods::Methods;
use crate::methods::handle::Handle;
use crate::methods::letter::DynInvocation;
use crate::methods::sender::{Home, Sender};
use crate::util::background;
use crate::{Result, atomic, on_commit};
use task::TimerTask;
pub(crate) use task::When;
use variable::TimerVar;
pub(super) use variable::{TimerSetting, Timers};

/// One of a transactor's timers, from `handle.timer(name)`: mail with a name and a time.
///
/// Choose the time, then call a `#[mail]` method. That replaces whatever was set under the name.
/// Setting and cancelling are part of the current block, and a delay counts from its commit.
///
/// A timer is pending until the block that handles it commits, so it either fires or is cancelled,
/// never both. It keeps its transactor alive meanwhile. It follows tokio's clock if that is paused.
///
/// ```
/// use std::time::Duration;
/// use transactors::{Result, transactor};
///
/// #[derive(Clone)]
/// struct Session { is_open: bool }
///
/// #[transactor]
/// impl Session {
///     pub fn is_open(&self) -> bool { self.is_open }
///
///     #[mail]
///     pub fn close(&mut self) { self.is_open = false }
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<()> {
/// let session = SessionRef::new(Session { is_open: true });
/// session.timer("idle").after(Duration::from_secs(60)).close().await?;
/// tokio::time::sleep(Duration::from_secs(61)).await;
/// assert!(!session.is_open().await?);
/// assert!(!session.timer("idle").cancel().await?, "it has fired");
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "naming a timer neither sets nor cancels it"]
pub struct NamedTimer<T: Methods> {
    of: Arc<dyn DynHome<T> + Send + Sync>,
    name: Arc<str>,
}

/// A timer's transactor, in memory or stored, as a trait object.
trait DynHome<T: Methods> {
    fn mail(&self, name: Arc<str>, when: When) -> T::Mail;
    fn cancel(&self, name: Arc<str>) -> BoxFuture<'static, Result<bool>>;
}

impl<T: Methods<__Home = H>, H: Home> DynHome<T> for H {
    fn mail(&self, name: Arc<str>, when: When) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: Some((name, when)) })
    }

    fn cancel(&self, name: Arc<str>) -> BoxFuture<'static, Result<bool>> {
        self.clone().cancel_timer(name)
    }
}

impl<T: Methods> NamedTimer<T> {
    /// Fires once, no sooner than `delay` after the commit. In a store, that counts from when the
    /// block's write begins.
    pub fn after(&self, delay: Duration) -> T::Mail {
        self.mail(When::After(delay))
    }

    /// Fires once, no sooner than `time`, and at once if that has passed.
    ///
    /// If the system's clock jumps past `time`, as it does over a suspend, it fires within seconds.
    pub fn at(&self, time: SystemTime) -> T::Mail {
        self.mail(When::At(time))
    }

    /// Fires each time another `period` has passed, until it is cancelled or replaced, also after
    /// its method has failed. If it has missed several periods, it fires once for them all.
    ///
    /// With a period of zero, the method gives [`Error::Misuse`](crate::Error::Misuse) and sets
    /// nothing.
    pub fn every(&self, period: Duration) -> T::Mail {
        self.mail(When::Every(period))
    }

    /// Makes sure that the timer does not fire again, and returns whether it was pending.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    ///
    /// # Dropping the future
    ///
    /// As for [`atomic`].
    pub fn cancel(&self) -> impl Future<Output = Result<bool>> + Send + use<T> {
        self.of.cancel(self.name.clone())
    }

    pub(crate) fn new(of: T::__Home, name: impl fmt::Display) -> Self {
        Self { of: Arc::new(of), name: name.to_string().into() }
    }

    fn mail(&self, when: When) -> T::Mail {
        self.of.mail(self.name.clone(), when)
    }
}

impl<T: Methods> fmt::Debug for NamedTimer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NamedTimer").field("name", &self.name).finish_non_exhaustive()
    }
}

impl<T: Methods> Home for Handle<T> {
    fn cancel_timer(self, name: Arc<str>) -> BoxFuture<'static, Result<bool>> {
        Box::pin(async move {
            let timer_var = TimerVar::named(&name, &self.mail_state());
            atomic(|| async { Ok(timer_var.cancel().await) }).await
        })
    }
}

impl<T: Methods<__Home = Self>> Handle<T> {
    /// The timer whose name is the text of `name`.
    pub fn timer(&self, name: impl fmt::Display) -> NamedTimer<T> {
        NamedTimer::new(self.clone(), name)
    }

    /// Replaces the setting of the timer called `name`. The new setting's task starts on commit.
    pub(super) async fn set_timer(
        &self,
        name: &Arc<str>,
        when: When,
        invocation: Arc<dyn DynInvocation<T>>,
    ) -> Result<()> {
        let when = when.checked(name)?;
        let timer_var = TimerVar::named(name, &self.mail_state());
        atomic(|| async {
            let (abort, cancellation) = AbortHandle::new_pair();
            let setting = timer_var.set(abort, matches!(when, When::Every(_))).await;
            let (recipient, invocation) = (self.clone(), invocation.clone());
            let runtime = runtime::Handle::try_current().ok();
            on_commit(move || {
                // The commit may be on a thread that has neither this runtime nor its clock.
                let _entered = runtime.as_ref().map(runtime::Handle::enter);
                background::spawn(TimerTask::start(
                    recipient,
                    invocation,
                    setting,
                    when,
                    cancellation,
                ));
            });
            Ok(())
        })
        .await
    }
}
