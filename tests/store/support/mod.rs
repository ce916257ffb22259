//! What every topic imports.

mod account;
#[path = "../../examples/cargo.rs"]
pub mod cargo;
pub mod child;
mod disk;
pub mod index_list;
mod place;
pub mod programs;
mod server;
#[path = "../../rules/support/watchdog.rs"]
mod watchdog;

use std::pin::Pin;
pub use std::sync::Arc;
pub use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
pub use std::time::Duration;

pub use futures::future::{join_all, try_join_all};
pub use futures::{FutureExt, StreamExt, TryStreamExt, poll};
pub use macro_rules_attribute::apply;
pub use serde::{Deserialize, Serialize};
pub use tokio::time::sleep;
pub use transactors::__private::{Check, Fault};
pub use transactors::*;

pub use self::account::*;
pub use self::child::Child;
pub use self::disk::*;
pub use self::place::*;
pub use self::server::*;
pub use self::watchdog::*;

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// Polls `future` once, after which it must be waiting.
pub async fn begin<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(tokio::task::unconstrained(async { poll!(&mut future) }).await.is_pending());
    future
}

/// For what no gate can announce.
pub async fn eventually<F: Future<Output = bool>>(condition: impl Fn() -> F) {
    while !condition().await {
        sleep(5 * MS).await;
    }
}

/// For a child that starts while its database is in trouble.
pub async fn open_when_possible(builder: StoreBuilder, url: &str) -> Store {
    loop {
        match builder.clone().open(url).await {
            Err(error) if error.is_outage() => sleep(10 * MS).await,
            outcome => return outcome.unwrap(),
        }
    }
}

pub async fn dead_letters(store: &Store) -> Vec<StoredLetter> {
    store.dead_letters().try_collect().await.unwrap()
}

pub async fn has_dead_letters(store: &Store, count: usize) -> Vec<StoredLetter> {
    eventually(|| async { dead_letters(store).await.len() >= count }).await;
    dead_letters(store).await
}

/// How many of the long tests' rounds to run.
pub fn rounds(usual: usize) -> usize {
    usual * std::env::var("STORE_ROUNDS").map_or(1, |factor| factor.parse().unwrap())
}

/// For a test that is too slow for a tenth of its long setting.
pub fn quick_or_long(quick: usize, long: usize) -> usize {
    if rounds(1) > 1 { long } else { quick }
}

macro_rules! assert_fails {
    ($outcome:expr, $error:pat $(, $text:expr)*) => {
        match $outcome {
            #[allow(unused_variables)]
            Err(error @ $error) => { $(assert!(error.to_string().contains($text), "{error}");)* }
            other => panic!("expected {}, got {other:?}", stringify!($error)),
        }
    };
}
pub(crate) use assert_fails;
