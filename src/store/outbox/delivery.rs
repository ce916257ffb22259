//! Finding the items of one outbox as they fall due, and sharing them out among processes.
//!
//! An item is leased only when there is room to deliver it, so a process that is full leaves the
//! rest to the others.

use std::collections::{HashSet, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::item::key;
use crate::Result;
use crate::backend::format::OUTBOX_BY_DUE;
use crate::store::core::{Core, Rewinder, Schedule, Time};
use crate::table::{Row, Text, values};

/// The pause before another look at an item that another process has, and after a failure of the store.
pub(super) const RECHECK: Duration = Duration::from_millis(250);

/// An item that was due when it was last seen.
#[derive(Clone, Copy)]
struct Candidate {
    id: i64,
    /// Another process had it, and so has probably delivered it since.
    was_taken: bool,
}

pub(super) struct Deliverer<'a> {
    core: &'a Core,
    rewinder: Arc<Rewinder>,
    /// The ids of the items that are in flight, or in `deferred`.
    known: Mutex<HashSet<i64>>,
    /// The items that other processes have, each with when to look at it again.
    deferred: Mutex<VecDeque<(Time, i64)>>,
    has_deferred: Notify,
}

impl<'a> Deliverer<'a> {
    /// Runs until the store is to close. `attempt` gets an item's id while this process has its lease,
    /// and gives when it is due again.
    pub(super) async fn run<F: Future<Output = Option<Time>>>(
        core: &'a Arc<Core>,
        outbox: &Text,
        concurrency: usize,
        attempt: impl Fn(i64) -> F,
    ) {
        let schedule = Schedule::new(core.clone(), &OUTBOX_BY_DUE, values![outbox].into());
        let (rewinder, (known, deferred, has_deferred)) = (schedule.rewinder(), Default::default());
        let own = &Self { core, rewinder, known, deferred, has_deferred };
        let candidates =
            stream::unfold((schedule, VecDeque::new()), |(mut schedule, mut due)| async {
                Some((own.next(&mut schedule, &mut due).await, (schedule, due)))
            });
        let attempt = &attempt;
        let offer = |candidate: Candidate| async move {
            let resets = core.resets();
            match own.offer(candidate, attempt).await {
                Offer::Done { due_again } => {
                    own.known.lock().remove(&candidate.id);
                    // The schedule may have passed it over meanwhile, and a failover may have
                    // brought it back.
                    let lost = (core.resets() != resets).then_some(Time::EARLIEST);
                    lost.or(due_again).into_iter().for_each(|due| own.rewinder.rewind(due));
                }
                Offer::Taken => own.defer(candidate.id),
            }
        };
        let candidates = candidates.take_until(core.closing_is_requested());
        candidates.for_each_concurrent(concurrency, offer).await;
    }

    /// `due` holds the rest of the schedule's last page.
    async fn next(&self, schedule: &mut Schedule, due: &mut VecDeque<i64>) -> Candidate {
        let clock = &self.core.clock;
        loop {
            let now = clock.now();
            if let Some((_, id)) = self.deferred.lock().pop_front_if(|(time, _)| *time <= now) {
                return Candidate { id, was_taken: true };
            }
            while let Some(id) = due.pop_front() {
                if self.known.lock().insert(id) {
                    return Candidate { id, was_taken: false };
                }
            }
            let first = self.deferred.lock().front().map(|(time, _)| *time);
            let deferred = async {
                match first {
                    Some(time) => clock.sleep_until(time).await,
                    None => self.has_deferred.notified().await,
                }
            };
            // A scan that has begun is seen through, or deferred items could keep cutting it short.
            let is_due =
                matches!(select(pin!(schedule.until_due()), pin!(deferred)).await, Either::Left(_));
            if is_due {
                let id = |row: &Row| row.get(1).and_then(|id| id.as_integer());
                due.extend(schedule.take_due().await.iter().filter_map(id));
            }
        }
    }

    fn defer(&self, id: i64) {
        self.deferred.lock().push_back((self.core.clock.now().plus(RECHECK), id));
        self.has_deferred.notify_one();
    }

    async fn offer<F: Future<Output = Option<Time>>>(
        &self,
        Candidate { id, was_taken }: Candidate,
        attempt: impl Fn(i64) -> F,
    ) -> Offer {
        let core = self.core;
        if was_taken && outwait(core, || core.find(key(id))).await.is_none() {
            return Offer::Done { due_again: None };
        }
        let Some(_lease) = outwait(core, || core.ask(|backend| backend.lease(&key(id)))).await
        else {
            return Offer::Taken;
        };
        // The item is read only now: whoever had it before has delivered it, or put it off, by then.
        Offer::Done { due_again: attempt(id).await }
    }
}

enum Offer {
    /// Nothing is left to do for it now.
    Done { due_again: Option<Time> },
    /// Another process has it.
    Taken,
}

/// Repeats `step` until the store lets it succeed.
pub(super) async fn outwait<T, F: Future<Output = Result<T>>>(
    core: &Core,
    step: impl Fn() -> F,
) -> T {
    loop {
        if let Ok(value) = step().await {
            return value;
        }
        core.clock.sleep(RECHECK).await;
    }
}
