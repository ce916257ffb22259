//! Steps on a store that fails, delays or loses the answer to any read or write, under a seed.

use std::sync::atomic::AtomicBool;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use transactors::__private::Faults;

use crate::crashes::{CLIENTS, Reports, clients, take_step};
use crate::support::*;

struct Weather {
    random: Mutex<fastrand::Rng>,
    /// In the tasks' own runtime, where a delay can be a sleep.
    sleeps: bool,
    is_calm: AtomicBool,
}

impl Weather {
    fn draw<T: Copy + Send + 'static>(&self, calm: T, stormy: &[T]) -> BoxFuture<'static, T> {
        let mut random = self.random.lock();
        let is_stormy = !self.is_calm.load(SeqCst) && random.u8(..8) == 0;
        let outcome = if is_stormy { stormy[random.usize(..stormy.len())] } else { calm };
        let delay = MS * [0, 0, 0, 1, 3, 40, 400][random.usize(..7)] * u32::from(self.sleeps);
        Box::pin(async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            outcome
        })
    }
}

impl Faults for Weather {
    fn write(&self) -> BoxFuture<'static, Fault> {
        self.draw(Fault::None, &[Fault::Fail, Fault::LoseAnswer, Fault::LoseRequest])
    }

    fn read(&self) -> BoxFuture<'static, bool> {
        self.draw(true, &[true, true, false])
    }
}

async fn weather_a_storm(url: &str, seed: u64, sleeps: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let weather =
        Arc::new(Weather { random: Mutex::new(random.fork()), sleeps, is_calm: false.into() });
    let builder = clients().cache([0, 5, 1000][random.usize(..3)]).__faults(weather.clone());
    let store = builder.open(url).await.unwrap();
    // Two tasks for each client, so that they race for its ids. Some give up half way.
    let task = |task: usize| {
        let (store, mut random) = (store.clone(), random.fork());
        tokio::spawn(async move {
            let mut lines = Vec::new();
            for _ in 0..6 {
                let patience = if random.u8(..4) == 0 { MS * random.u32(..50) } else { DAY };
                match tokio::time::timeout(patience, take_step(&store, task % CLIENTS)).await {
                    Ok(Ok(step)) => lines.push(format!("acknowledged {} {step}", task % CLIENTS)),
                    Ok(Err(Error::Store(_) | Error::InDoubt(_))) | Err(_) => {}
                    Ok(Err(error)) => panic!("seed {seed}: {error}"),
                }
            }
            lines
        })
    };
    let mut reports = Reports::default();
    try_join_all((0..2 * CLIENTS).map(task))
        .await
        .unwrap()
        .concat()
        .iter()
        .for_each(|l| reports.add(l));
    weather.is_calm.store(true, SeqCst);
    // What has been drawn before may fail yet, and dropped blocks may commit yet.
    let _ = store.once("after the storm", || async { Ok(()) }).await;
    if sleeps {
        sleep(SECOND).await;
    }
    reports.assert_kept(&store).await;
    store.close().await.unwrap();
}

#[test]
fn every_step_has_each_effect_once_under_any_seed() {
    for seed in 0..quick_or_long(20, 400) as u64 {
        within(60 * SECOND, move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            let storm = async {
                tokio::time::timeout(DAY / 24, weather_a_storm("memory:", seed, true)).await
            };
            runtime.block_on(storm).unwrap_or_else(|_| panic!("seed {seed} hangs"));
        });
    }
}

#[apply(on_every_store)]
async fn every_step_has_each_effect_once_on_real_threads(place: &Place) {
    for seed in 0..rounds(2) as u64 {
        weather_a_storm(&Place::new(place.kind).unwrap().url, seed, false).await;
    }
}
