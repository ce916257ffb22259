//! A store that delays, fails or loses the answer to any write. Half of all scopes write to it.
//! It also has the lists of the variables that are ranges of an index.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use transactors::__private::{Check, Fault, Faults};
use transactors::{Error, Result, Store, atomic, on_commit};

use crate::index_list::{self, Element};
use crate::judge::{Rule, Verdict, ensure};
use crate::program::{Program, StoreUse};
use crate::record::Recorder;
use crate::schedule::yield_turn;
use crate::trace::Id;

const OUTBOX: &str = "scopes";

pub struct Storage {
    store: Store,
    weather: Arc<Weather>,
    /// For each variable that is a range, the positions and elements that have been committed.
    ranges: Vec<Option<Appends>>,
    /// For each element, committed or not, the one that it was put behind.
    predecessors: Mutex<BTreeMap<Id, Option<Id>>>,
}

type Appends = Arc<Mutex<BTreeSet<(u64, Id)>>>;

struct Weather {
    rng: Mutex<Rng>,
    fault_percent: u8,
    store_use: StoreUse,
    /// While the program runs.
    recorder: Mutex<Option<Recorder>>,
}

impl Faults for Weather {
    fn write(&self) -> BoxFuture<'static, Fault> {
        let (mut rng, recorder) = (self.rng.lock(), self.recorder.lock().clone());
        let (yields, millis) = (rng.u8(..12), [0, 0, 0, 0, 1, 20, 150, 450][rng.usize(..8)]);
        let fault = match rng.u8(..100) < self.fault_percent && recorder.is_some() {
            true => {
                [Fault::Fail, Fault::Fail, Fault::LoseAnswer, Fault::LoseRequest][rng.usize(..4)]
            }
            false => Fault::None,
        };
        // The judge takes a list to hold just what `on_commit` has been told of.
        let is_hidden = fault == Fault::LoseAnswer && self.store_use.has_queries();
        let fault = if is_hidden { Fault::LoseRequest } else { fault };
        Box::pin(async move {
            for _ in 0..yields {
                yield_turn().await;
            }
            if millis > 0 {
                sleep(Duration::from_millis(millis)).await;
            }
            if let Some(recorder) = recorder.filter(|_| fault != Fault::None) {
                recorder.trace().mishap(fault);
            }
            fault
        })
    }

    fn skipped(&self) -> Option<Check> {
        (self.store_use == StoreUse::UnvalidatedQueries).then_some(Check::Ranges)
    }
}

impl Storage {
    pub async fn open(program: &Program, seed: u64, recorder: &Recorder) -> Self {
        let mut rng = Rng::with_seed(seed.rotate_left(17));
        let (fault_percent, store_use) = ([0, 10, 30][rng.usize(..3)], program.store_use);
        let rng = Mutex::new(rng);
        let weather =
            Arc::new(Weather { rng, fault_percent, store_use, recorder: Mutex::default() });
        let mut builder = Store::builder().__faults(weather.clone());
        if store_use.has_queries() {
            builder = builder.with::<Element>().cache(2);
        }
        let store = builder.open("memory:").await.unwrap();
        store.ready().await.unwrap();
        *weather.recorder.lock() = Some(recorder.clone());
        let ranges = (0..program.vars.len()).map(|var| program.is_range(var).then(Arc::default));
        Self { store, weather, ranges: ranges.collect(), predecessors: Mutex::default() }
    }

    pub fn has_range(&self, var: usize) -> bool {
        self.ranges[var].is_some()
    }

    pub async fn read(&self, var: usize) -> Result<Vec<Id>> {
        let list = index_list::read(&self.store, var as i64).await?;
        Ok(list.into_iter().map(|element| element as Id).collect())
    }

    /// Reads only the last element, as `append` does, and gives the list that ends with it.
    pub async fn read_end(&self, var: usize) -> Result<Vec<Id>> {
        let last = index_list::last(&self.store, var as i64).await?.map(|last| last.key.2 as Id);
        let predecessors = self.predecessors.lock();
        let mut list: Vec<Id> = successors(last, |element| predecessors[element]).collect();
        list.reverse();
        Ok(list)
    }

    pub async fn append(&self, var: usize, element: Id) -> Result<()> {
        let (store, list) = (&self.store, var as i64);
        let block = atomic(|| async {
            let last = index_list::last(store, list).await?;
            self.predecessors.lock().insert(element, last.as_ref().map(|last| last.key.2 as Id));
            index_list::append_after(store, list, last, element as i64).await
        });
        let position = block.await?;
        let appends = self.ranges[var].clone().expect("the variable is a range");
        on_commit(move || _ = appends.lock().insert((position, element)));
        Ok(())
    }

    /// `None` if the variable is no range.
    pub fn committed(&self, var: usize) -> Option<Vec<Id>> {
        Some(self.ranges[var].as_ref()?.lock().iter().map(|&(_, element)| element).collect())
    }

    /// Each append has seen the one before it, and the index holds them all.
    pub async fn check_ranges(&self) -> Verdict {
        for (var, appends) in self.ranges.iter().enumerate() {
            let Some(appends) = appends.as_ref().map(|appends| appends.lock().clone()) else {
                continue;
            };
            let is_serial = (0..).zip(&appends).all(|(next, (position, _))| next == *position);
            ensure!(is_serial, Rule::Isolation, "the appends to {var} are at {appends:?}");
            let stored = self.read(var).await.ok();
            ensure!(stored == self.committed(var), Rule::Durability, "{var} holds {stored:?}");
        }
        Ok(())
    }

    pub async fn maybe_save(&self, scope: Id, recorder: &Recorder) {
        if self.weather.rng.lock().bool() {
            recorder.trace().saved.push(scope);
            self.store.outbox(OUTBOX).push(scope).await.expect("an open store takes a number");
        }
    }

    /// Returns the scopes that it holds.
    pub async fn close(&self) -> Vec<Id> {
        self.weather.recorder.lock().take();
        let (outbox, stored) = (self.store.outbox(OUTBOX), Mutex::new(Vec::new()));
        let collect = |_, scope| {
            stored.lock().push(scope);
            std::future::ready(Ok::<_, Error>(()))
        };
        timeout(Duration::from_secs(600), outbox.deliver(collect)).await.unwrap_err();
        self.store.clone().close().await.unwrap();
        stored.into_inner()
    }
}
