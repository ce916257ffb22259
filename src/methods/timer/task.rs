//! The task behind one setting of a named timer: it waits, sends the letter, and waits until that
//! is handled.

use std::future::{Pending, pending};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::{AbortRegistration, Abortable, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::request::When;
use super::variable::TimerSetting;
use crate::Error;
use crate::methods::Methods;
use crate::methods::handle::Handle;
use crate::methods::letter::{DynInvocation, Firing, Letter};
use crate::txn::context;
use crate::util::background::BackgroundTask;
use crate::util::timer::{self, Stopwatch, calendar, sleep_for, wall};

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
        cancellation: AbortRegistration,
    ) -> Self {
        setting.set_due(setting.when().first_due());
        let (recipient, began, mut stopwatch) =
            (Some(recipient), Instant::now(), Stopwatch::default());
        stopwatch.start();
        let mut progress =
            Progress { recipient, invocation, setting, stopwatch, began, step: Step::Finished };
        progress.step = match progress.setting.when() {
            When::After(delay) | When::Every(delay) => Step::Waiting(*delay),
            When::At(_) | When::Cron(_) => progress.wait_for_time_of_day(),
        };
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
                    match self.time_of_day() {
                        Some(time) => _ = select(pin!(sleep), pin!(wall::reached(time))).await,
                        None => sleep.await,
                    }
                    if self.is_early(due) { self.wait_for_time_of_day() } else { self.send() }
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

    /// When it fires next, if that is set by the calendar rather than by a delay.
    fn time_of_day(&self) -> Option<SystemTime> {
        self.setting.due().filter(|_| matches!(self.setting.when(), When::At(_) | When::Cron(_)))
    }

    fn wait_for_time_of_day(&self) -> Step {
        self.time_of_day().map_or(Step::Finished, |time| {
            let left = time.duration_since(calendar::now()).unwrap_or_default();
            Step::Waiting(self.stopwatch.elapsed().saturating_add(left))
        })
    }

    /// Whether the system's clock has been set back during the sleep until `due`. A sleep that has
    /// ended early in real time has followed a paused clock, which alone says what is due.
    fn is_early(&self, due: Duration) -> bool {
        let is_real = || self.began.elapsed() >= due && timer::paused_now().is_none();
        self.time_of_day().is_some_and(|time| wall::now() < time && is_real())
    }

    /// Sends the timer's letter.
    fn send(&mut self) -> Step {
        let repeats = self.setting.when().repeats();
        let recipient = if repeats { self.recipient.clone() } else { self.recipient.take() };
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
        match self.setting.when() {
            When::Every(period) => {
                let next = self.stopwatch.next_multiple_of(*period);
                let left = next.saturating_sub(self.stopwatch.elapsed());
                self.setting.set_due(Some(calendar::later(calendar::now(), left)));
                Step::Waiting(next)
            }
            When::Cron(cron) => {
                let now = calendar::now();
                let fired = self.setting.due().map_or(now, |due| due.max(now));
                let warn = |error: &Error| tracing::warn!(%error, "a cron timer has stopped");
                self.setting.set_due(cron.next_after(fired).inspect_err(warn).ok());
                self.wait_for_time_of_day()
            }
            When::After(_) | When::At(_) => Step::Finished,
        }
    }
}

// Here, because only the library's own tests can step its reading of the system's clock.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Result, transactor, wait_until};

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
