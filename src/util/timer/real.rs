//! Sleeping on the system's clock, with one thread that starts on first need.
//!
//! Nearly every timer is dropped long before it is due. So its entry stays in the schedule for the
//! next timer to reuse, and the thread reschedules an entry whose deadline has become later.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// How many unused entries a thread keeps.
const KEPT_ENTRIES: usize = 64;

/// Locked before any entry.
static SCHEDULE: Mutex<Schedule> =
    Mutex::new(Schedule { entries: BTreeMap::new(), wakes_at: None });
/// Wakes the thread for an earlier deadline.
static CHANGED: Condvar = Condvar::new();
static THREAD: Once = Once::new();

thread_local! {
    /// The entries of dropped timers, which may still be in the schedule.
    static UNUSED: RefCell<Vec<OwnedEntry>> = const { RefCell::new(Vec::new()) };
}

/// The entries that the timer thread will visit.
struct Schedule {
    /// Keyed by time, and by address to break ties.
    entries: BTreeMap<(Instant, usize), Arc<Mutex<Entry>>>,
    /// When the thread wakes next, so that a later deadline need not disturb it.
    wakes_at: Option<Instant>,
}

/// One timer's state, shared with the timer thread.
#[derive(Default)]
struct Entry {
    /// The entry's time in the schedule, which is no later than the sleeper's deadline.
    scheduled: Option<Instant>,
    /// The deadline and waker of the timer that uses the entry now.
    sleeper: Option<(Instant, Waker)>,
    has_fired: bool,
}

/// Owns an entry, and removes it from the schedule when dropped.
#[derive(Default)]
struct OwnedEntry(Arc<Mutex<Entry>>);

impl Drop for OwnedEntry {
    fn drop(&mut self) {
        SCHEDULE.lock().reschedule(&self.0, None);
    }
}

impl Schedule {
    /// Moves `entry` to `time`, or with `None` removes it.
    fn reschedule(&mut self, entry: &Arc<Mutex<Entry>>, time: Option<Instant>) {
        let address = Arc::as_ptr(entry).addr();
        if let Some(old) = std::mem::replace(&mut entry.lock().scheduled, time) {
            self.entries.remove(&(old, address));
        }
        if let Some(time) = time {
            self.entries.insert((time, address), entry.clone());
        }
    }
}

/// A sleep on the system's clock.
pub(super) struct Sleep {
    deadline: Instant,
    /// Absent until the first poll.
    entry: Option<OwnedEntry>,
    /// The deadline had passed when the sleep was made.
    is_due: bool,
}

impl Sleep {
    pub(super) fn new(now: Instant, deadline: Instant) -> Self {
        Self { deadline, entry: None, is_due: deadline <= now }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // The thread may be late, or not have had the processor.
        if self.is_due || self.entry.is_some() && Instant::now() >= self.deadline {
            return Poll::Ready(());
        }
        let unused = || UNUSED.try_with(|unused| unused.borrow_mut().pop()).ok().flatten();
        let OwnedEntry(shared) = self.entry.get_or_insert_with(|| unused().unwrap_or_default());
        let mut entry = shared.lock();
        if entry.has_fired {
            return Poll::Ready(());
        }
        if entry.sleeper.as_ref().is_some_and(|(_, known)| known.will_wake(cx.waker())) {
            return Poll::Pending;
        }
        let _replaced = entry.sleeper.replace((self.deadline, cx.waker().clone()));
        let is_in_time = entry.scheduled.is_some_and(|scheduled| scheduled <= self.deadline);
        drop(entry);
        if !is_in_time {
            schedule(shared, self.deadline);
        }
        Poll::Pending
    }
}

/// Puts `entry` in the schedule, and starts or wakes the thread if need be.
#[cold]
fn schedule(entry: &Arc<Mutex<Entry>>, deadline: Instant) {
    THREAD.call_once(|| {
        let spawned = thread::Builder::new().name("transactors-timer".into()).spawn(run);
        spawned.expect("the system refused a thread for timers");
    });
    let mut schedule = SCHEDULE.lock();
    schedule.reschedule(entry, Some(deadline));
    if schedule.wakes_at.is_none_or(|planned| deadline < planned) {
        schedule.wakes_at = Some(deadline);
        CHANGED.notify_one();
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        let Some(owned) = self.entry.take() else {
            return;
        };
        let mut entry = owned.0.lock();
        let _sleeper = entry.sleeper.take();
        entry.has_fired = false;
        drop(entry);
        // A thread that is already exiting keeps nothing.
        let _ = UNUSED.try_with(|unused| {
            let mut unused = unused.borrow_mut();
            if unused.len() < KEPT_ENTRIES {
                unused.push(owned);
            }
        });
    }
}

/// The timer thread: fires what is due, and sleeps until the next entry.
fn run() {
    let mut schedule = SCHEDULE.lock();
    loop {
        let now = Instant::now();
        if let Some(due) = schedule.entries.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, address), shared) = due.remove_entry();
            let mut entry = shared.lock();
            let woken = entry.sleeper.take_if(|(deadline, _)| *deadline <= now);
            entry.has_fired |= woken.is_some();
            entry.scheduled = entry.sleeper.as_ref().map(|(deadline, _)| *deadline);
            schedule
                .entries
                .extend(entry.scheduled.map(|later| ((later, address), shared.clone())));
            drop(entry);
            if let Some((_, waker)) = woken {
                // One executor's faulty waker must not stop everyone's timers.
                let wake = || _ = panic::catch_unwind(AssertUnwindSafe(|| waker.wake()));
                MutexGuard::unlocked(&mut schedule, wake);
            }
            continue;
        }
        schedule.wakes_at = schedule.entries.first_key_value().map(|((time, _), _)| *time);
        match schedule.wakes_at {
            Some(deadline) => _ = CHANGED.wait_until(&mut schedule, deadline),
            None => CHANGED.wait(&mut schedule),
        }
    }
}
