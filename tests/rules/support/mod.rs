//! What every topic imports.
//!
//! Fixtures are leaked. That makes them `Copy`, so one `move || async move` hands them to a block
//! on another task, and a test shows only what it is about.

mod effects;
mod elsewhere;
mod held;
mod probes;
mod runtime;
mod server;
mod warnings;
mod watchdog;

pub use std::future::pending;
pub use std::time::Duration;

pub use futures::future::{join_all, try_join_all};
pub use macro_rules_attribute::apply;
pub use tokio::task::yield_now;
pub use tokio::time::{Instant, sleep};
pub use transactors::*;

pub use self::effects::*;
pub use self::elsewhere::*;
pub use self::held::*;
pub use self::probes::*;
pub use self::runtime::*;
pub use self::server::*;
pub use self::warnings::*;
pub use self::watchdog::*;

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

pub fn var(value: i64) -> &'static TVar<i64> {
    leak(TVar::new(value))
}

pub fn chained(value: i64) -> &'static TVar<i64> {
    leak(TVar::chained(value))
}

pub async fn add(var: &TVar<i64>, amount: i64) {
    var.update(|value| *value += amount).await;
}

/// A mailbox that never closes.
pub fn channel<M: Clone + Send>() -> (&'static Addr<M>, &'static Mailbox<M>) {
    let (addr, inbox) = leak(mailbox());
    (addr, inbox)
}

/// Takes every message that can be received without waiting for anyone.
pub async fn drain<M: Clone + Send + 'static>(inbox: &Mailbox<M>) -> Vec<M> {
    let mut messages = Vec::new();
    while let Some(Ok(message)) = unless_stuck(inbox.receive()).await {
        messages.push(message);
    }
    messages
}

/// The error of a block that fails on purpose.
#[derive(Debug, PartialEq)]
pub struct Refused;

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("refused on purpose")
    }
}

impl std::error::Error for Refused {}

pub fn refuse() -> Result<()> {
    Err(Error::abort(Refused))
}

pub fn refuse_if(condition: bool) -> Result<()> {
    if condition { refuse() } else { Ok(()) }
}

/// Panics with [`Refused`], and prints nothing.
pub fn crash() -> Result<()> {
    std::panic::resume_unwind(Box::new(Refused))
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>) {
    assert_eq!(outcome.unwrap_err().reason(), Some(&Refused));
}

macro_rules! assert_fails {
    ($outcome:expr, $error:pat) => {
        match $outcome {
            Err($error) => {}
            other => panic!("expected {}, got {other:?}", stringify!($error)),
        }
    };
}
pub(crate) use assert_fails;
