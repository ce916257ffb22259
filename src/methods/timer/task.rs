//! The task behind one setting of a named timer: it waits, sends the letter, and waits until that
//! is handled.

use std::future::{Pending, pending};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::{AbortRegistration, Abortable, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::variable::TimerSetting;
use crate::methods::Methods;
use crate::methods::handle::Handle;
use crate::methods::letter::{DynInvocation, Firing, Letter};
use crate::txn::context;
use crate::util::background::BackgroundTask;
use crate::util::timer::{Stopwatch, sleep_for, wall};
use crate::{Error, Result};

/// When a timer fires.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    After(Duration),
    At(SystemTime),
    Every(Duration),
}

impl When {
    /// Refuses a period of zero.
    pub(crate) fn checked(self, name: &str) -> Result<Self> {
        match self {
            Self::Every(Duration::ZERO) => {
                Err(Error::misuse(format_args!("timer {name:?} needs a period longer than zero")))
            }
            _ => Ok(self),
        }
    }
}

/// The background task of one [`TimerSetting`].
pub(super) struct TimerTask<T: Methods> {
    progress: Progress<T>,
    /// Finishes when the timer is cancelled or replaced.
    cancelled: Abortable<Pending<()>>,
}

/// The task's state, kept outside its future so that the task can move to another runtime.
struct Progress<T: Methods> {
    /// Keeps the transactor alive. A one-shot timer drops this when it sends, and leaves that to
    /// the letter.
    recipient: Option<Handle<T>>,
    invocation: Arc<dyn DynInvocation<T>>,
    setting: TimerSetting<T>,
    when: When,
    stopwatch: Stopwatch,
    /// When the task started, in real time.
    began: Instant,
    step: Step,
}

enum Step {
    /// Sleeping until the stopwatch shows this time.
    Waiting(Duration),
    /// The letter is in the mailbox. The channel gives its error, or closes if it succeeds.
    Sent(oneshot::Receiver<Error>),
    /// The letter has failed, and must be reported unless the timer has been cancelled.
    Failed(Error),
    Finished,
}

impl<T: Methods> TimerTask<T> {
    /// A task whose delay counts from now.
    pub(super) fn start(
        recipient: Handle<T>,
        invocation: Arc<dyn DynInvocation<T>>,
        setting: TimerSetting<T>,
        when: When,
        cancellation: AbortRegistration,
    ) -> Self {
        let step = Step::Waiting(match when {
            When::After(delay) | When::Every(delay) => delay,
            When::At(time) => time.duration_since(wall::now()).unwrap_or_default(),
        });
        let (recipient, began, mut stopwatch) =
            (Some(recipient), Instant::now(), Stopwatch::default());
        stopwatch.start();
        let progress = Progress { recipient, invocation, setting, when, stopwatch, began, step };
        Self { progress, cancelled: Abortable::new(pending(), cancellation) }
    }
}

impl<T: Methods> BackgroundTask for TimerTask<T> {
    async fn run(&mut self) {
        self.progress.stopwatch.start();
        select(&mut self.cancelled, pin!(self.progress.run_steps())).await;
    }

    fn before_migration(&mut self) {
        self.progress.stopwatch.stop();
    }
}

impl<T: Methods> Progress<T> {
    /// Runs the steps until the timer is finished.
    async fn run_steps(&mut self) {
        loop {
            self.step = match &mut self.step {
                &mut Step::Waiting(due) => {
                    let sleep = sleep_for(due.saturating_sub(self.stopwatch.elapsed()));
                    match self.when {
                        When::At(time) => _ = select(pin!(sleep), pin!(wall::reached(time))).await,
                        When::After(_) | When::Every(_) => sleep.await,
                    }
                    self.extended_deadline(due).map_or_else(|| self.send(), Step::Waiting)
                }
                // The next period counts only from here, so those that are missed do not pile up.
                Step::Sent(outcome) => outcome.await.map_or_else(|_| self.next(), Step::Failed),
                Step::Failed(cause) => {
                    if self.setting.fire().await {
                        context::log_panics(|| self.invocation.report_dead_letter(cause.clone()));
                    }
                    self.next()
                }
                Step::Finished => return,
            };
        }
    }

    /// A later time to wake at, if the sleep is over but the system's clock has been set back.
    /// `None` if the sleep ended early in real time, which means that tokio's clock is paused.
    fn extended_deadline(&self, due: Duration) -> Option<Duration> {
        let When::At(time) = self.when else {
            return None;
        };
        let left = time.duration_since(wall::now()).ok().filter(|left| !left.is_zero())?;
        (self.began.elapsed() >= due).then(|| self.stopwatch.elapsed().saturating_add(left))
    }

    /// Sends the timer's letter.
    fn send(&mut self) -> Step {
        let recipient = match self.when {
            When::Every(_) => self.recipient.clone(),
            When::After(_) | When::At(_) => self.recipient.take(),
        };
        let Some(recipient) = recipient else {
            return Step::Finished;
        };
        let (on_failure, outcome) = oneshot::channel();
        let firing =
            Firing { setting: self.setting.clone(), on_failure: Mutex::new(Some(on_failure)) };
        let letter = Letter::new(recipient.mail_state(), self.invocation.clone(), Some(firing));
        match letter.address().try_send(letter.clone()) {
            Ok(()) => Step::Sent(outcome),
            Err(refusal) => Step::Failed(refusal.into()),
        }
    }

    /// The step after a letter has been handled or reported.
    fn next(&self) -> Step {
        match self.when {
            When::Every(period) => Step::Waiting(self.stopwatch.next_multiple_of(period)),
            When::After(_) | When::At(_) => Step::Finished,
        }
    }
}

// Here, because only the library's own tests can step its reading of the system's clock.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::{transactor, wait_until};

    const HOUR: Duration = Duration::from_secs(3600);

    #[derive(Clone)]
    struct Alarm(Vec<u32>);

    #[transactor]
    impl Alarm {
        #[mail]
        fn ring(&mut self, hour: u32) {
            self.0.push(hour);
        }

        pub async fn rung(&self, times: usize) -> Result<Vec<u32>> {
            wait_until(self.0.len() >= times).await?;
            Ok(self.0.clone())
        }
    }

    #[tokio::test]
    async fn a_timer_fires_within_seconds_when_the_system_clock_steps_past_it() {
        let (alarm, start) = (AlarmRef::new(Alarm(Vec::new())), wall::now());
        for hour in [8, 10, 20] {
            alarm.timer(hour).at(start + hour * HOUR).ring(hour).await.unwrap();
        }
        alarm.timer("delay").after(HOUR).ring(1).await.unwrap();
        for (step, rung) in [(9, &[8][..]), (2, &[8, 10])] {
            *wall::STEPPED.lock() += step * HOUR;
            let fired = tokio::time::timeout(Duration::from_secs(10), alarm.rung(rung.len()));
            assert_eq!(fired.await.unwrap().unwrap(), rung);
        }
        assert!(alarm.timer(20).cancel().await.unwrap());
        assert!(alarm.timer("delay").cancel().await.unwrap());
    }
}
