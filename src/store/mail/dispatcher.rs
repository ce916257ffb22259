//! The task that finds out who has mail or a timer that is due, and starts an activation for each.
//!
//! It takes from its sources in turn, so new mail and timers wait behind no backlog.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, ready, select};
use futures::stream::{self, BoxStream, select_all};
use futures::{Stream, StreamExt};
use tokio::task::JoinSet;

use super::activation::Activation;
use super::arguments::RecipientType;
use super::scheduler::{Scheduler, Work};
use super::signals::{Signal, Signals};
use crate::backend::Scan;
use crate::backend::format::{MAIL, RECIPIENTS, TIMERS_BY_DUE};
use crate::store::address::Address;
use crate::store::core::{Core, Schedule, Time};
use crate::store::front::OpenStore;
use crate::table::{Row, Text, values};
use crate::util::background::BackgroundTask;

const PAGE: usize = 256;
/// The pause before deferred mail is looked at, between two sweeps, and after the store has failed.
const PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(in crate::store) struct Dispatcher {
    store: Arc<OpenStore>,
    types: Vec<RecipientType>,
    activations: JoinSet<()>,
}

impl BackgroundTask for Dispatcher {
    async fn run(&mut self) {
        let core = self.store.core.clone();
        let work = async {
            // A run on a runtime that has shut down may have left activations, and handlers that are
            // prepared. Their letters must not be fetched a second time.
            self.activations.shutdown().await;
            let _ = core.flush().await;
            self.dispatch().await;
        };
        core.while_open(work).await;
    }
}

impl Dispatcher {
    pub(in crate::store) fn new(store: Arc<OpenStore>, types: Vec<RecipientType>) -> Self {
        Self { store, types, activations: JoinSet::new() }
    }

    async fn dispatch(&mut self) {
        let (core, signals) = (&self.store.core, Arc::<Signals>::default());
        core.listeners.add(&MAIL, &signals);
        let timers = Schedule::new(core.clone(), &TIMERS_BY_DUE, Vec::new());
        let scheduler = Arc::new(Scheduler::new(self.store.clone(), signals, timers.rewinder()));
        let sources: [BoxStream<'_, (Address, Work)>; 5] = [
            new_mail(&scheduler.signals).map(|to| (to, Work::NEW_LETTERS)).boxed(),
            owners_of_due_timers(timers).map(|of| (of, Work::TIMERS)).boxed(),
            deferred_mail(&scheduler).map(|to| (to, Work::ALL)).boxed(),
            leftovers(&scheduler).map(|to| (to, Work::ALL)).boxed(),
            sweeps(&scheduler).map(|to| (to, Work::NEW_LETTERS | Work::OLD_LETTERS)).boxed(),
        ];
        let mut visits = select_all(sources);
        while let Some((to, work)) = visits.next().await {
            tokio::task::coop::consume_budget().await;
            if let Some(known) = self.types.iter().find(|known| known.name == to.type_name)
                && !scheduler.wake(&to, work)
            {
                let slot = scheduler.slot().await;
                while self.activations.try_join_next().is_some() {}
                let activation = Activation::new(scheduler.clone(), known.clone(), to, work, slot);
                self.activations.spawn(activation.run());
            }
        }
    }
}

fn new_mail(signals: &Signals) -> impl Stream<Item = Address> + Send {
    stream::repeat(()).filter_map(move |()| async move {
        signals.ready.wait().await;
        match signals.ready.pop()? {
            Signal::Recipient(to) => return Some(to),
            Signal::Overflow => signals.wants_sweep.notify_one(),
        }
        None
    })
}

fn owners_of_due_timers(timers: Schedule) -> impl Stream<Item = Address> + Send {
    let owner = |row: Row| {
        let mut fields = row.fields();
        let (_due, _id) = (fields.integer(), fields.integer());
        Address::read(&mut fields)
    };
    let pages =
        stream::unfold(timers, |mut timers| async { Some((timers.next_due().await, timers)) });
    pages.flat_map(stream::iter).map(owner)
}

/// A list that has overflowed forces a sweep of the mail, and a new scan of the timers.
fn recipients(scheduler: &Scheduler, signals: Vec<Signal>) -> impl Stream<Item = Address> + Send {
    stream::iter(signals).filter_map(|signal| {
        if let Signal::Recipient(to) = signal {
            return ready(Some(to));
        }
        scheduler.signals.wants_sweep.notify_one();
        scheduler.timers.rewind(Time::EARLIEST);
        ready(None)
    })
}

fn deferred_mail(scheduler: &Scheduler) -> impl Stream<Item = Address> + Send {
    let lists = stream::repeat(()).then(|()| async {
        scheduler.signals.deferred.wait().await;
        scheduler.store.core.clock.sleep(PAUSE).await;
        scheduler.signals.deferred.take_all()
    });
    lists.flat_map(|signals| recipients(scheduler, signals))
}

/// Recipients whose mail was left in the store. The pause before each try grows while they keep
/// coming back.
fn leftovers(scheduler: &Scheduler) -> impl Stream<Item = Address> + Send {
    let (Core { clock, timeout, .. }, signals) = (&*scheduler.store.core, &scheduler.signals);
    let lists = stream::unfold(Duration::ZERO, move |mut pause| async move {
        let began = clock.now();
        signals.leftover.wait().await;
        if clock.now().since(began) > LONGEST_PAUSE {
            pause = Duration::ZERO;
        }
        clock.sleep(PAUSE).await;
        let next = match select(pin!(signals.has_room.notified()), pin!(clock.sleep(pause))).await {
            Either::Left(_) => Duration::ZERO,
            Either::Right(_) => (2 * pause + PAUSE).min(LONGEST_PAUSE - PAUSE).min(*timeout / 2),
        };
        Some((signals.leftover.take_all(), next))
    });
    lists.flat_map(|signals| recipients(scheduler, signals))
}

/// Every recipient that has mail: at first, and then whenever a list has overflowed.
fn sweeps(scheduler: &Scheduler) -> impl Stream<Item = Address> + Send {
    let OpenStore { core, types, .. } = &*scheduler.store;
    let later = stream::repeat(()).then(|()| async {
        core.clock.sleep(PAUSE).await;
        scheduler.signals.wants_sweep.notified().await;
    });
    let types = move |()| stream::iter(types).map(|stored_type| stored_type.name.clone());
    stream::iter([()]).chain(later).flat_map(types).flat_map(move |type_name| {
        let first = Address { type_name, key: Text::default() };
        stream::unfold(Some(first), move |from| sweep_page(core, from)).flat_map(stream::iter)
    })
}

/// The next recipients, and where to go on. It skips the rest of the last one's letters, of which
/// there may be a million.
async fn sweep_page(core: &Core, from: Option<Address>) -> Option<(Vec<Address>, Option<Address>)> {
    let Address { type_name, key } = from?;
    let page = loop {
        match core.scan(Scan::new(&RECIPIENTS, values![&type_name], values![&key], PAGE)).await {
            Ok(page) => break page,
            Err(_) => core.clock.sleep(PAUSE).await,
        }
    };
    let at = |key| Address { type_name: type_name.clone(), key };
    let mut keys = Vec::from_iter(page.rows.iter().map(|found| found.row().fields().text()));
    keys.dedup();
    let next = keys.last().filter(|_| page.has_more).map(|last| at(format!("{last}\0").into()));
    Some((keys.into_iter().map(at).collect(), next))
}
