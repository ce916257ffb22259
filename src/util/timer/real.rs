//! Sleeping on the system's clock, with one thread that starts on first need.
//!
//! Nearly every timer is dropped long before it is due. So its bell stays in the schedule for the
//! next timer to use, and the thread moves it on when it finds that the deadline has become later.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

const KEPT_BELLS: usize = 64;

/// Locked before any bell.
static SCHEDULE: Mutex<Schedule> = Mutex::new(Schedule { bells: BTreeMap::new(), wakes_at: None });
static CHANGED: Condvar = Condvar::new();
static THREAD: Once = Once::new();

thread_local! {
    static UNUSED: RefCell<Vec<Owned>> = const { RefCell::new(Vec::new()) };
}

struct Schedule {
    /// By time and address.
    bells: BTreeMap<(Instant, usize), Arc<Mutex<Bell>>>,
    /// When the thread looks next, so that a later deadline need not disturb it.
    wakes_at: Option<Instant>,
}

#[derive(Default)]
struct Bell {
    /// Where it is in the schedule, which is no later than its sleeper's deadline.
    scheduled: Option<Instant>,
    sleeper: Option<(Instant, Waker)>,
    has_rung: bool,
}

/// Dropping it takes the bell out of the schedule.
#[derive(Default)]
struct Owned(Arc<Mutex<Bell>>);

impl Drop for Owned {
    fn drop(&mut self) {
        SCHEDULE.lock().place(&self.0, None);
    }
}

impl Schedule {
    fn place(&mut self, bell: &Arc<Mutex<Bell>>, time: Option<Instant>) {
        let address = Arc::as_ptr(bell).addr();
        if let Some(old) = std::mem::replace(&mut bell.lock().scheduled, time) {
            self.bells.remove(&(old, address));
        }
        if let Some(time) = time {
            self.bells.insert((time, address), bell.clone());
        }
    }
}

pub(super) struct Sleep {
    deadline: Instant,
    /// From the first poll.
    bell: Option<Owned>,
    is_due: bool,
}

impl Sleep {
    pub(super) fn new(now: Instant, deadline: Instant) -> Self {
        Self { deadline, bell: None, is_due: deadline <= now }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // The thread may be late, or not have had the processor.
        if self.is_due || self.bell.is_some() && Instant::now() >= self.deadline {
            return Poll::Ready(());
        }
        let unused = || UNUSED.try_with(|unused| unused.borrow_mut().pop()).ok().flatten();
        let Owned(shared) = self.bell.get_or_insert_with(|| unused().unwrap_or_default());
        let mut bell = shared.lock();
        if bell.has_rung {
            return Poll::Ready(());
        }
        if bell.sleeper.as_ref().is_some_and(|(_, known)| known.will_wake(cx.waker())) {
            return Poll::Pending;
        }
        let _replaced = bell.sleeper.replace((self.deadline, cx.waker().clone()));
        let is_in_time = bell.scheduled.is_some_and(|scheduled| scheduled <= self.deadline);
        drop(bell);
        if !is_in_time {
            schedule(shared, self.deadline);
        }
        Poll::Pending
    }
}

#[cold]
fn schedule(bell: &Arc<Mutex<Bell>>, deadline: Instant) {
    THREAD.call_once(|| {
        let spawned = thread::Builder::new().name("transactors-timer".into()).spawn(run);
        spawned.expect("the system refused a thread for timers");
    });
    let mut schedule = SCHEDULE.lock();
    schedule.place(bell, Some(deadline));
    if schedule.wakes_at.is_none_or(|planned| deadline < planned) {
        schedule.wakes_at = Some(deadline);
        CHANGED.notify_one();
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        let Some(owned) = self.bell.take() else {
            return;
        };
        let mut bell = owned.0.lock();
        let _sleeper = bell.sleeper.take();
        bell.has_rung = false;
        drop(bell);
        // A thread that is already exiting keeps nothing.
        let _ = UNUSED.try_with(|unused| {
            let mut unused = unused.borrow_mut();
            if unused.len() < KEPT_BELLS {
                unused.push(owned);
            }
        });
    }
}

fn run() {
    let mut schedule = SCHEDULE.lock();
    loop {
        let now = Instant::now();
        if let Some(due) = schedule.bells.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, address), shared) = due.remove_entry();
            let mut bell = shared.lock();
            let woken = bell.sleeper.take_if(|(deadline, _)| *deadline <= now);
            bell.has_rung |= woken.is_some();
            bell.scheduled = bell.sleeper.as_ref().map(|(deadline, _)| *deadline);
            schedule.bells.extend(bell.scheduled.map(|later| ((later, address), shared.clone())));
            drop(bell);
            if let Some((_, waker)) = woken {
                // One executor's faulty waker must not stop everyone's timers.
                let wake = || _ = panic::catch_unwind(AssertUnwindSafe(|| waker.wake()));
                MutexGuard::unlocked(&mut schedule, wake);
            }
            continue;
        }
        schedule.wakes_at = schedule.bells.first_key_value().map(|((time, _), _)| *time);
        match schedule.wakes_at {
            Some(deadline) => _ = CHANGED.wait_until(&mut schedule, deadline),
            None => CHANGED.wait(&mut schedule),
        }
    }
}
