//! How long single transfers take when twenty clients crowd five accounts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use crate::bank::{Bank, Load, Served};
use crate::measure::Flavor;
use crate::two_phase::TwoPhase;

/// The 50th and the 99th percentile.
pub type Percentiles = [Duration; 2];

pub fn served(flavor: Flavor, transfers: u64) -> Percentiles {
    measure::<Served>(flavor, transfers)
}

pub fn two_phase(flavor: Flavor, transfers: u64) -> Percentiles {
    measure::<TwoPhase>(flavor, transfers)
}

fn measure<B: Bank>(flavor: Flavor, transfers: u64) -> Percentiles {
    let load = Load { accounts: 5, clients: 20, transfers };
    flavor.run(async move {
        let bank = Arc::new(B::open(load.accounts));
        let mut clients = JoinSet::new();
        for client in 0..load.clients {
            let bank = bank.clone();
            clients.spawn(async move {
                let mut times = Vec::new();
                for transfer in load.transfers_of(client) {
                    let started = Instant::now();
                    assert!(bank.transfer(transfer).await);
                    times.push(started.elapsed());
                }
                times
            });
        }
        let mut times = clients.join_all().await.concat();
        load.check(&*bank).await;
        times.sort();
        [50, 99].map(|percent| times[times.len() * percent / 100])
    })
}
