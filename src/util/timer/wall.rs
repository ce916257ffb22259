//! Waiting for a time of day, which no sleep can do alone.
//!
//! Sleeps follow the monotonic clock. That stands still while the machine is suspended, and does not
//! move when the system's clock is set. So while anyone waits here, the system's clock is read once
//! a second, at the same cost however many wait.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Reminder;

/// How often the system's clock is read.
const PERIOD: Duration = Duration::from_secs(1);

static WAITERS: LazyLock<Arc<Mutex<Waiters>>> = LazyLock::new(Arc::default);

/// A waiter's time, and a number that tells it from others with that time.
type Key = (SystemTime, u64);

/// Every task that waits in `reached`.
#[derive(Default)]
struct Waiters {
    /// Dropping a sender wakes its waiter.
    by_time: BTreeMap<Key, oneshot::Sender<()>>,
    next_number: u64,
    is_check_scheduled: bool,
}

/// Removes its waiter when dropped.
struct Registration(Key);

impl Drop for Registration {
    fn drop(&mut self) {
        let _sender = WAITERS.lock().by_time.remove(&self.0);
    }
}

/// What the system's clock shows.
pub(crate) fn now() -> SystemTime {
    let now = SystemTime::now();
    #[cfg(test)]
    let now = now + *STEPPED.lock();
    now
}

/// How far tests have set the clock ahead.
#[cfg(test)]
pub(crate) static STEPPED: Mutex<Duration> = Mutex::new(Duration::ZERO);

/// Ends within about a second of the system's clock showing `time`, however it gets there. Race it
/// with a sleep to be punctual. Under a paused clock it never ends, because only that clock may say
/// what is due.
pub(crate) async fn reached(time: SystemTime) {
    if super::paused_now().is_some() {
        return std::future::pending().await;
    }
    let (sender, receiver) = oneshot::channel();
    let (_registration, is_check_scheduled) = {
        let mut waiters = WAITERS.lock();
        let key = (time, waiters.next_number);
        waiters.next_number += 1;
        waiters.by_time.insert(key, sender);
        (Registration(key), std::mem::replace(&mut waiters.is_check_scheduled, true))
    };
    if !is_check_scheduled {
        schedule_check();
    }
    let _ = receiver.await;
}

fn schedule_check() {
    // The check serves every runtime, so it must not follow this one's clock if that gets paused.
    super::while_blocking(|| Reminder::new(Arc::downgrade(&WAITERS), check).set(PERIOD));
}

/// Wakes the waiters whose time has come, and schedules another check if any are left.
fn check(waiters: &Mutex<Waiters>) {
    let mut waiters = waiters.lock();
    let later = waiters.by_time.split_off(&(now(), u64::MAX));
    let are_any_left = !later.is_empty();
    let due = std::mem::replace(&mut waiters.by_time, later);
    waiters.is_check_scheduled = are_any_left;
    drop(waiters);
    if are_any_left {
        schedule_check();
    }
    drop(due);
}
