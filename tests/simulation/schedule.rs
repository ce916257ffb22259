//! Lets a seed decide which task runs next, and when time passes.
//!
//! Tasks are real tokio tasks on one thread, since the engine tells senders apart by task.
//! Tokio polls them in a fixed order; a gate around each passes up turns at random.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinHandle;
use tokio::task::coop::poll_proceed;
use tokio::time::{Sleep, sleep};

/// A paused clock stands still while any task is ready. After this many turns each one takes
/// time, so that blocks that keep restarting each other reach their stall limit.
const FREE_TURNS: u32 = 600;
/// The units of budget that tokio gives a task for each turn.
const BUDGET: usize = 128;

pub struct Scheduler {
    rng: RefCell<Rng>,
    turns: Cell<u32>,
    /// How often a task is held back for long enough that timers fire.
    delay_percent: u8,
    is_short_of_budget: bool,
}

impl Scheduler {
    pub fn new(seed: u64, is_short_of_budget: bool) -> Rc<Self> {
        let mut rng = Rng::with_seed(!seed);
        Rc::new(Self {
            delay_percent: [0, 0, 0, 5][rng.usize(..4)],
            is_short_of_budget,
            rng: RefCell::new(rng),
            turns: Cell::new(0),
        })
    }

    pub fn choose(&self, count: usize) -> usize {
        self.rng.borrow_mut().usize(..count)
    }

    /// Tells `on_delay` of each delay as it begins.
    pub fn spawn(
        self: &Rc<Self>,
        task: impl Future<Output = ()> + 'static,
        on_delay: impl Fn(Duration) + 'static,
    ) -> JoinHandle<()> {
        let scheduler = Rc::clone(self);
        tokio::task::spawn_local(async move {
            let mut task = pin!(task);
            let mut delay: Option<Pin<Box<Sleep>>> = None;
            let mut pass_percent = scheduler.pass_percent();
            poll_fn(|cx| {
                if delay.is_none() {
                    if scheduler.choose(100) < pass_percent {
                        cx.waker().wake_by_ref();
                        return Poll::Pending;
                    }
                    let length = scheduler.delay().inspect(|length| on_delay(*length));
                    delay = length.map(|length| Box::pin(sleep(length)));
                }
                if let Some(delay) = &mut delay {
                    ready!(delay.as_mut().poll(cx));
                }
                delay = None;
                if scheduler.choose(8) == 0 {
                    pass_percent = scheduler.pass_percent();
                }
                scheduler.turns.set(scheduler.turns.get() + 1);
                if scheduler.is_short_of_budget && scheduler.choose(2) == 0 {
                    spend_budget(BUDGET - scheduler.choose(4), cx);
                }
                task.as_mut().poll(cx)
            })
            .await;
        })
    }

    pub fn turns(&self) -> u32 {
        self.turns.get()
    }

    /// Tasks run at very different speeds, which change now and then.
    fn pass_percent(&self) -> usize {
        [10, 50, 50, 90][self.choose(4)]
    }

    fn delay(&self) -> Option<Duration> {
        let mut rng = self.rng.borrow_mut();
        if self.turns() > FREE_TURNS {
            Some(Duration::from_millis(rng.u64(1..=40)))
        } else {
            (rng.u8(..100) < self.delay_percent).then(|| Duration::from_millis(rng.u64(1..=250)))
        }
    }
}

fn spend_budget(units: usize, cx: &mut Context<'_>) {
    for _ in 0..units {
        if let Poll::Ready(unit) = poll_proceed(cx) {
            unit.made_progress();
        }
    }
}

/// Gives up the rest of this turn.
pub async fn yield_turn() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
