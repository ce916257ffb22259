//! Trying alternatives in order, without letting a silent one hold up the rest.

use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{Either, select};
use futures::stream::FuturesUnordered;
use tokio::time::sleep;

/// Starts each attempt when an earlier one has failed, or after `stagger`. Earlier ones go on
/// meanwhile, since they may only be slow. Gives the first success, or else every failure.
pub(super) async fn first_success<T, E>(
    attempts: Vec<impl Future<Output = Result<T, Vec<E>>>>,
    stagger: Duration,
) -> Result<T, Vec<E>> {
    let (mut waiting, mut running) = (attempts.into_iter(), FuturesUnordered::new());
    let mut failures = Vec::new();
    loop {
        running.extend(waiting.next());
        let outcome = match waiting.len() {
            0 => running.next().await,
            _ => match select(running.next(), pin!(sleep(stagger))).await {
                Either::Left((outcome, _)) => outcome,
                Either::Right(_) => continue,
            },
        };
        match outcome {
            Some(Ok(success)) => return Ok(success),
            Some(Err(more)) => failures.extend(more),
            None => return Err(failures),
        }
    }
}
