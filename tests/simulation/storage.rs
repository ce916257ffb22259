//! A store that delays, fails or loses the answer to any write. Half of all scopes write to it.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use transactors::__private::{Fault, Faults};
use transactors::{Error, Store};

use crate::record::Recorder;
use crate::schedule::yield_turn;
use crate::trace::Id;

const OUTBOX: &str = "scopes";

pub struct Storage {
    store: Store,
    weather: Arc<Weather>,
}

struct Weather {
    rng: Mutex<Rng>,
    fault_percent: u8,
    /// Until the run is over.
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
}

impl Storage {
    pub async fn open(seed: u64, recorder: &Recorder) -> Self {
        let mut rng = Rng::with_seed(seed.rotate_left(17));
        let (fault_percent, recorder) =
            ([0, 10, 30][rng.usize(..3)], Mutex::new(Some(recorder.clone())));
        let weather = Arc::new(Weather { rng: Mutex::new(rng), fault_percent, recorder });
        let store = Store::builder().__faults(weather.clone()).open("memory:").await.unwrap();
        Self { store, weather }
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
