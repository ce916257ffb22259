//! Clients that run one transaction after another, without a pause.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::try_join_all;
use transactors::Store;

use super::input::{Input, Scale};
use super::transactions;

/// One transaction that has ended.
pub struct Sample {
    pub kind: usize,
    pub has_committed: bool,
    pub latency: Duration,
}

/// Returns all that they have run, and how long that has taken.
pub async fn run(
    store: &Store,
    scale: Scale,
    clients: u32,
    length: Duration,
) -> Result<(Vec<Sample>, Duration)> {
    let began = Instant::now();
    let clients = (0..clients).map(|_| tokio::spawn(client(store.clone(), scale, began + length)));
    let mut samples = Vec::new();
    for own in try_join_all(clients).await? {
        samples.extend(own?);
    }
    Ok((samples, began.elapsed()))
}

async fn client(store: Store, scale: Scale, end: Instant) -> transactors::Result<Vec<Sample>> {
    let (mut rng, mut samples) = (fastrand::Rng::new(), Vec::new());
    while Instant::now() < end {
        let (input, began) = (Input::draw(&mut rng, scale), Instant::now());
        let has_committed = transactions::run(&store, &input).await?;
        samples.push(Sample { kind: input.kind(), has_committed, latency: began.elapsed() });
    }
    Ok(samples)
}
