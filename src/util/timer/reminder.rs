//! A timer that calls a function, so that no task has to poll it.

use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::Timer;

/// Calls a function on its subject after a delay, with no lock held, unless the subject is gone.
pub(crate) struct Reminder<T> {
    subject: Weak<T>,
    remind: fn(&T),
    timer: Mutex<Option<Timer>>,
}

impl<T: Send + Sync + 'static> Reminder<T> {
    pub(crate) fn new(subject: Weak<T>, remind: fn(&T)) -> Arc<Self> {
        Arc::new(Self { subject, remind, timer: Mutex::new(None) })
    }

    /// Starts the timer, in place of any earlier one. No lock may be held, since the function may
    /// run at once.
    pub(crate) fn set(self: Arc<Self>, delay: Duration) {
        let (mut timer, waker) = (Timer::after(delay), Waker::from(self.clone()));
        let mut kept = self.timer.lock();
        let is_due = timer.poll(&mut Context::from_waker(&waker)).is_ready();
        let _earlier = kept.replace(timer);
        drop(kept);
        if is_due {
            waker.wake();
        }
    }
}

impl<T> Wake for Reminder<T> {
    fn wake(self: Arc<Self>) {
        let _spent = self.timer.lock().take();
        self.subject.upgrade().inspect(|subject| (self.remind)(subject));
    }
}
