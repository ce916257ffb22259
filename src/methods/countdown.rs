//! The task behind one setting of a named timer: it waits, sends the letter, and sees it handled.

use std::future::{Pending, pending};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::{AbortRegistration, Abortable, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Methods;
use super::handle::Handle;
use super::letter::{Contents, Firing, Letter};
use super::setting::Setting;
use crate::Error;
use crate::actor::Stopwatch;
use crate::txn::context;
use crate::util::background::BackgroundTask;
use crate::util::timer::{sleep_for, wall};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    After(Duration),
    At(SystemTime),
    Every(Duration),
}

pub(super) struct Countdown<T: Methods> {
    progress: Progress<T>,
    cancelled: Abortable<Pending<()>>,
}

struct Progress<T: Methods> {
    /// One that fires once lets go of it then, and leaves it to the letter.
    recipient: Option<Handle<T>>,
    contents: Arc<dyn Contents<T>>,
    setting: Setting<T>,
    when: When,
    stopwatch: Stopwatch,
    began: Instant,
    step: Step,
}

enum Step {
    /// Until the stopwatch shows this.
    Waiting(Duration),
    Sent(oneshot::Receiver<Error>),
    Failed(Error),
    Finished,
}

impl<T: Methods> Countdown<T> {
    /// Its delay counts from now.
    pub(super) fn start(
        recipient: Handle<T>,
        contents: Arc<dyn Contents<T>>,
        setting: Setting<T>,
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
        let progress = Progress { recipient, contents, setting, when, stopwatch, began, step };
        Self { progress, cancelled: Abortable::new(pending(), cancellation) }
    }
}

impl<T: Methods> BackgroundTask for Countdown<T> {
    async fn run(&mut self) {
        self.progress.stopwatch.start();
        select(&mut self.cancelled, pin!(self.progress.follow())).await;
    }

    fn before_migration(&mut self) {
        self.progress.stopwatch.stop();
    }
}

impl<T: Methods> Progress<T> {
    async fn follow(&mut self) {
        loop {
            self.step = match &mut self.step {
                &mut Step::Waiting(due) => {
                    let sleep = sleep_for(due.saturating_sub(self.stopwatch.elapsed()));
                    match self.when {
                        When::At(time) => _ = select(pin!(sleep), pin!(wall::reached(time))).await,
                        When::After(_) | When::Every(_) => sleep.await,
                    }
                    self.shortfall(due).map_or_else(|| self.send(), Step::Waiting)
                }
                // The next period counts only from here, so those that are missed do not pile up.
                Step::Sent(outcome) => outcome.await.map_or_else(|_| self.next(), Step::Failed),
                Step::Failed(cause) => {
                    if self.setting.fire().await {
                        context::quietly(|| self.contents.bury(cause.clone()));
                    }
                    self.next()
                }
                Step::Finished => return,
            };
        }
    }

    /// When to look again, if the system's clock has been set back. A paused clock is believed.
    fn shortfall(&self, due: Duration) -> Option<Duration> {
        let When::At(time) = self.when else {
            return None;
        };
        let left = time.duration_since(wall::now()).ok().filter(|left| !left.is_zero())?;
        (self.began.elapsed() >= due).then(|| self.stopwatch.elapsed().saturating_add(left))
    }

    fn send(&mut self) -> Step {
        let recipient = match self.when {
            When::Every(_) => self.recipient.clone(),
            When::After(_) | When::At(_) => self.recipient.take(),
        };
        let Some(recipient) = recipient else {
            return Step::Finished;
        };
        let (countdown, outcome) = oneshot::channel();
        let firing =
            Firing { setting: self.setting.clone(), countdown: Mutex::new(Some(countdown)) };
        let letter = Letter::new(recipient.post(), self.contents.clone(), Some(firing));
        match letter.address().try_send(letter.clone()) {
            Ok(()) => Step::Sent(outcome),
            Err(refusal) => Step::Failed(refusal.into()),
        }
    }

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
