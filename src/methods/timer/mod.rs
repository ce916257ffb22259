//! Named timers: the public handle, and setting and cancelling a timer of a transactor in memory.

mod request;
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
use crate::util::timer::calendar;
use crate::{Result, atomic, on_commit};
pub(crate) use request::{TimerRequest, When};
use task::TimerTask;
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
    if_absent: bool,
}

/// A timer's transactor, in memory or stored, as a trait object.
trait DynHome<T: Methods> {
    fn mail(&self, request: TimerRequest) -> T::Mail;
    fn cancel(&self, name: Arc<str>) -> BoxFuture<'static, Result<bool>>;
    fn due(&self, name: Arc<str>) -> BoxFuture<'static, Result<Option<SystemTime>>>;
}

impl<T: Methods<__Home = H>, H: Home> DynHome<T> for H {
    fn mail(&self, request: TimerRequest) -> T::Mail {
        T::__wrap_sender(Sender { to: self.clone(), timer: Some(request) })
    }

    fn cancel(&self, name: Arc<str>) -> BoxFuture<'static, Result<bool>> {
        self.clone().cancel_timer(name)
    }

    fn due(&self, name: Arc<str>) -> BoxFuture<'static, Result<Option<SystemTime>>> {
        self.clone().timer_due(name)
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

    /// Fires at the local times in `zone` that `expression` names, until it is cancelled or replaced,
    /// also after its method has failed. If it has missed several, it fires once for them all.
    ///
    /// The expression has five fields (minute, hour, day of the month, month, day of the week), or
    /// six with the second in front. The zone is a name of the IANA database, or `UTC`.
    ///
    /// When summer time skips a named time, it fires as the clocks change. When a named time comes
    /// twice, it fires at the first. An expression with `*` for the hour goes on through both changes,
    /// by elapsed time.
    ///
    /// With a bad expression or zone, the method gives [`Error::Misuse`](crate::Error::Misuse) and
    /// sets nothing.
    ///
    /// ```
    /// # use transactors::transactor;
    /// # #[derive(Clone)] struct Reports;
    /// # #[transactor] impl Reports { #[mail] pub fn send(&self) {} }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let nightly = ReportsRef::new(Reports).timer("nightly");
    /// nightly.cron("0 3 * * *", "Europe/Berlin").send().await?;
    /// assert!(nightly.due().await?.is_some());
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "cron")]
    pub fn cron(&self, expression: &str, zone: &str) -> T::Mail {
        let (expression, zone) = (expression.into(), zone.into());
        self.mail(When::Cron(crate::util::timer::Cron { expression, zone }))
    }

    /// Has a setting leave the timer alone if it is pending.
    ///
    /// Use it for a timer that a program sets at each start. Otherwise a stored one with a period of
    /// a day would never fire in a program that is restarted more often.
    pub fn if_absent(self) -> Self {
        Self { if_absent: true, ..self }
    }

    /// When the timer fires next, or `None` if it is not pending.
    ///
    /// The time has passed if the timer waits to be handled. A delay whose block has yet to commit is
    /// counted from now.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub fn due(&self) -> impl Future<Output = Result<Option<SystemTime>>> + Send + use<T> {
        self.of.due(self.name.clone())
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
        Self { of: Arc::new(of), name: name.to_string().into(), if_absent: false }
    }

    fn mail(&self, when: When) -> T::Mail {
        self.of.mail(TimerRequest { name: self.name.clone(), when, if_absent: self.if_absent })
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

    fn timer_due(self, name: Arc<str>) -> BoxFuture<'static, Result<Option<SystemTime>>> {
        Box::pin(async move {
            calendar::note_seen();
            let timer_var = TimerVar::named(&name, &self.mail_state());
            atomic(|| async { Ok(timer_var.due().await) }).await
        })
    }
}

impl<T: Methods<__Home = Self>> Handle<T> {
    /// The timer whose name is the text of `name`.
    pub fn timer(&self, name: impl fmt::Display) -> NamedTimer<T> {
        NamedTimer::new(self.clone(), name)
    }

    /// Replaces the setting of a timer. The new setting's task starts on commit.
    pub(super) async fn set_timer(
        &self,
        request: &TimerRequest,
        invocation: Arc<dyn DynInvocation<T>>,
    ) -> Result<()> {
        request.check(calendar::now())?;
        let timer_var = TimerVar::named(&request.name, &self.mail_state());
        atomic(|| async {
            if request.if_absent && timer_var.is_pending().await {
                return Ok(());
            }
            let (abort, cancellation) = AbortHandle::new_pair();
            let setting = timer_var.set(abort, request.when.clone()).await;
            let (recipient, invocation) = (self.clone(), invocation.clone());
            let runtime = runtime::Handle::try_current().ok();
            on_commit(move || {
                // The commit may be on a thread that has neither this runtime nor its clock.
                let _entered = runtime.as_ref().map(runtime::Handle::enter);
                background::spawn(TimerTask::start(recipient, invocation, setting, cancellation));
            });
            Ok(())
        })
        .await
    }
}
