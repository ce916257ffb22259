//! One attempt at an item: counting it, running the handler, and committing the outcome.
//!
//! Each step is a block that reads the item's row. So however many processes have run the handler,
//! one commits an outcome, and the others find the item gone.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};
use serde::de::DeserializeOwned;

use super::delivery::{RECHECK, outwait};
use super::item::{Item, ItemCell};
use super::job::{Failure, Job, Next};
use crate::backend::Found;
use crate::store::codec;
use crate::store::core::{Budget, Core, Time};
use crate::store::dead_letter::{Failed, note_dead_letter};
use crate::store::front::OpenStore;
use crate::table::Text;
use crate::txn::context;
use crate::util::random::jitter;
use crate::{Error, Result, atomic, or_else};

/// The large items in flight have at most so many bytes together.
const LARGE_BYTES: u32 = 64 << 20;
/// So much of its last failure is kept with an item.
const ERROR_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct Policy {
    pub(super) concurrency: usize,
    pub(super) timeout: Option<Duration>,
    /// With no limit an attempt costs nothing. So it is counted only once it has failed, and closing
    /// does not wait for it.
    pub(super) most_attempts: Option<u32>,
    pub(super) first_pause: Duration,
    pub(super) longest_pause: Duration,
    has_jitter: bool,
}

impl Policy {
    pub(super) const WORKER: Self = Self {
        concurrency: 64,
        timeout: Some(Duration::from_secs(60)),
        most_attempts: Some(25),
        first_pause: Duration::from_secs(1),
        longest_pause: Duration::from_secs(3600),
        has_jitter: true,
    };

    pub(super) const DELIVER: Self = Self {
        concurrency: 64,
        timeout: None,
        most_attempts: None,
        first_pause: Duration::from_millis(100),
        longest_pause: Duration::from_secs(300),
        has_jitter: false,
    };

    pub(super) fn check(&self) -> Result<()> {
        let zero = [
            ("concurrency", self.concurrency == 0),
            ("timeout", self.timeout == Some(Duration::ZERO)),
            ("attempts", self.most_attempts == Some(0)),
        ];
        zero.iter().find(|(_, is_zero)| *is_zero).map_or(Ok(()), |(name, _)| {
            Err(Error::misuse(format_args!("a worker's `{name}` must be more than zero")))
        })
    }

    fn pause_after(&self, attempt: u32) -> Duration {
        let factor = 2_u32.saturating_pow(attempt.saturating_sub(1));
        let pause = self.first_pause.saturating_mul(factor).min(self.longest_pause);
        if self.has_jitter { jitter(pause) } else { pause }
    }

    fn allows_more_than(&self, attempts: u32) -> bool {
        self.most_attempts.is_none_or(|most| attempts < most)
    }
}

/// What the attempts of one worker share.
pub(super) struct Attempts<'a> {
    store: &'a Arc<OpenStore>,
    core: &'a Arc<Core>,
    outbox: &'a Text,
    policy: Policy,
    large_items: Budget,
}

enum Start {
    /// The item has this attempt's number.
    Begun(Item),
    /// The item has had all its attempts, and the last has left no outcome.
    Exhausted(Item),
    /// The item is gone, or due at this time.
    NotDue(Option<Time>),
}

impl<'a> Attempts<'a> {
    pub(super) fn new(store: &'a Arc<OpenStore>, outbox: &'a Text, policy: Policy) -> Self {
        Self { store, core: &store.core, outbox, policy, large_items: Budget::new(LARGE_BYTES) }
    }

    /// Makes an attempt at the item of this id, if that is due. Gives when it is due again.
    pub(super) async fn make<M, R, F, G>(
        &self,
        id: i64,
        handler: impl Fn(Job<M>) -> F,
        then: impl Fn(Job<M>, Result<R, Failure>) -> G,
    ) -> Option<Time>
    where
        M: DeserializeOwned + Clone,
        R: Clone,
        F: Future<Output = Result<R, Failure>>,
        G: Future<Output = Result<()>>,
    {
        let _room = match outwait(self.core, || ItemCell::peek(self.core, id)).await {
            Some(Found::Stub(stub)) => self.large_items.take(stub.bytes).await,
            _ => None,
        };
        let _grace = match self.policy.most_attempts {
            Some(_) => Some(self.core.grace()?),
            None => None,
        };
        let (item, is_exhausted) = match outwait(self.core, || atomic(|| self.start(id))).await {
            Start::Begun(item) => (item, false),
            Start::Exhausted(item) => (item, true),
            Start::NotDue(due) => return due,
        };
        let job = self.decode::<M>(&item);
        let outcome = match &job {
            Err(failure) => Err(failure.clone()),
            Ok(_) if is_exhausted => Err(Failure::retry(
                "it has had all its attempts, and the last was cut off before it had an outcome",
            )),
            Ok(job) => self.run_handler(|| handler(job.clone())).await,
        };
        if let Err(failure) = &outcome
            && let Some(pause) = self.pause_after(&item, failure)
        {
            let (outbox, id, error) = (self.outbox, &item.token, failure.to_string());
            tracing::warn!(?outbox, ?id, ?error, ?pause, "an outbox item is to be repeated");
            let due = self.core.clock.now().plus(pause);
            let error = Some(error[..error.floor_char_boundary(ERROR_BYTES)].into());
            let item = Item { due, error, ..item };
            outwait(self.core, || atomic(|| self.put_off(&item))).await;
            return Some(due);
        }
        let finished = match job {
            Ok(job) => self.finish(&item, || then(job.clone(), outcome.clone())).await,
            Err(failure) => Err(failure.into()),
        };
        if let Err(error) = finished {
            // With no limit only the store can have failed it, and it stays.
            if self.policy.most_attempts.is_none() {
                self.core.clock.sleep(RECHECK).await;
                return Some(self.core.clock.now());
            }
            outwait(self.core, || atomic(|| self.make_dead_letter(&item, &error))).await;
        }
        None
    }

    /// A block, which returns only what is durable. The item's next attempt is put off at once, so
    /// that the items of a process which one of them has killed do not all start together again.
    async fn start(&self, id: i64) -> Result<Start> {
        let Some(cell) = ItemCell::find(self.core, id).await? else {
            return Ok(Start::NotDue(None));
        };
        let (now, not_due) = (self.core.clock.now(), Start::NotDue(Some(cell.item.due)));
        if cell.item.due > now || cell.item.outbox != *self.outbox {
            return Ok(not_due);
        }
        let whole =
            self.core.complete(cell.found.clone(), |row| row.as_ref().map(Item::read)).await?;
        let Some(Item { json, .. }) = whole.filter(|whole| whole.token == cell.item.token) else {
            return Ok(not_due);
        };
        let item = Item { json, ..cell.item.clone() };
        if !self.policy.allows_more_than(item.attempts) {
            return Ok(Start::Exhausted(item));
        }
        let attempts = item.attempts.saturating_add(1);
        let item = Item { attempts, due: now.plus(self.policy.pause_after(attempts)), ..item };
        if self.policy.most_attempts.is_some() {
            cell.replace(&item).await;
        }
        Ok(Start::Begun(item))
    }

    /// An item that cannot be decoded is tried again, since a newer program may be on its way.
    fn decode<M: DeserializeOwned>(&self, item: &Item) -> Result<Job<M>, Failure> {
        let decode = || codec::within(self.store, || serde_json::from_str(&item.json));
        let decoded =
            catch_unwind(AssertUnwindSafe(decode)).map_err(|panic| Error::panicked(&*panic))?;
        let decoded = decoded.map_err(|why| format!("it cannot be decoded: {why}"))?;
        Ok(Job { id: item.token.to_string(), attempt: item.attempts, item: decoded })
    }

    async fn run_handler<R, F>(&self, handler: impl FnOnce() -> F) -> Result<R, Failure>
    where
        F: Future<Output = Result<R, Failure>>,
    {
        let run = AssertUnwindSafe(async { handler().await }).catch_unwind();
        let run = run.map(|outcome| outcome.map_err(|panic| Error::panicked(&*panic))?);
        let Some(limit) = self.policy.timeout else {
            return run.await;
        };
        match select(pin!(run), pin!(self.core.clock.sleep(limit))).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(_) => {
                Err(Failure::retry(format_args!("it has timed out after {limit:?}")))
            }
        }
    }

    /// `None` if there is to be no other attempt.
    fn pause_after(&self, item: &Item, failure: &Failure) -> Option<Duration> {
        match failure.next {
            _ if !self.policy.allows_more_than(item.attempts) => None,
            Next::AfterBackoff => Some(self.policy.pause_after(item.attempts)),
            Next::After(pause) => Some(pause),
            Next::Never => None,
        }
    }

    async fn put_off(&self, item: &Item) -> Result<()> {
        if let Some(cell) = ItemCell::find_again(self.core, item).await? {
            // Another process may have made an attempt meanwhile.
            let attempts = cell.item.attempts.max(item.attempts);
            cell.replace(&Item { attempts, ..item.clone() }).await;
        }
        Ok(())
    }

    /// Commits `then` with the item's removal, unless the item is gone. An error is the fault of `then`.
    async fn finish<G>(&self, item: &Item, then: impl Fn() -> G) -> Result<()>
    where
        G: Future<Output = Result<()>>,
    {
        let block = || async {
            let Some(cell) = ItemCell::find_again(self.core, item).await? else {
                return Ok(());
            };
            cell.delete().await;
            let waits = || async { Err(Error::misuse("a worker's `then` may not call `retry`")) };
            let outage = || context::with(|log| log?.outage());
            or_else(&then, waits).await.map_err(|error| outage().unwrap_or(error))
        };
        loop {
            let outcome = AssertUnwindSafe(atomic(block)).catch_unwind().await;
            match outcome.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) {
                Err(Error::InDoubt(_) | Error::Stalled(_)) => {}
                Err(error) if error.is_outage() => {}
                outcome => return outcome,
            }
            self.core.clock.sleep(RECHECK).await;
        }
    }

    async fn make_dead_letter(&self, item: &Item, error: &Error) -> Result<()> {
        if let Some(cell) = ItemCell::find_again(self.core, item).await? {
            cell.delete().await;
            let Item { outbox, token, json, .. } = item.clone();
            note_dead_letter(
                Failed::Job { outbox, token, item: json },
                error,
                self.core.clock.now(),
            );
        }
        Ok(())
    }
}
