//! Finding a letter whose method kills the process.
//!
//! Nothing is recorded while all goes well. The mail that a dead process has left behind is
//! *suspect*: its starts are counted in the store before they happen, a page at a time. If the
//! process dies again, each letter of that page then runs apart from all other such letters, so
//! that a death can be put down to one. After three of those it is a dead letter.

use std::sync::Arc;

use futures::future::try_join_all;

use super::delivery::{Delivery, DeliveryId};
use crate::backend::format::{SUSPECTS, SUSPECTS_BY_RECIPIENT};
use crate::store::address::Address;
use crate::store::core::{Core, Time};
use crate::table::{Range, RowKey, Value, Write, values};
use crate::{Error, Result};

/// One with its page, and three alone.
const MOST_STARTS: i64 = 4;
/// A process that dies has fetched no more than this of one transactor's letters and timers.
const MOST_IN_HAND: usize = 512;

/// How to run a letter.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Treatment {
    /// It is no suspect.
    Usual,
    Together,
    Alone,
    DeadLetter,
}

impl Treatment {
    /// For a suspect that has been started so often.
    pub(super) fn after(starts: i64) -> Self {
        match starts {
            ..=0 => Self::Together,
            MOST_STARTS.. => Self::DeadLetter,
            _ => Self::Alone,
        }
    }
}

pub(super) fn killed_the_process() -> Error {
    Error::abort(format!(
        "the process has died each of the last {MOST_STARTS} times that it was handled"
    ))
}

/// The suspects of one transactor.
pub(super) struct Suspects<'a> {
    core: &'a Arc<Core>,
    to: &'a Address,
    /// When this process began to handle mail.
    started: Time,
    /// How many more may have been in the hands of the process whose lease has been taken over.
    inherited: usize,
    /// Those whose starts have last been counted. `None` if there have been none.
    counted: Option<Vec<DeliveryId>>,
}

impl<'a> Suspects<'a> {
    pub(super) fn new(
        core: &'a Arc<Core>,
        to: &'a Address,
        started: Time,
        is_taken_over: bool,
    ) -> Self {
        let inherited = if is_taken_over { MOST_IN_HAND } else { 0 };
        Self { core, to, started, inherited, counted: None }
    }

    /// How often each of a page has been started, or `None` if the page is not suspect.
    pub(super) async fn starts(&mut self, page: &[Delivery]) -> Result<Option<Vec<i64>>> {
        let predates_crash = |delivery: &Delivery| match (self.core.properties.crashed_at, delivery)
        {
            (Some(last), Delivery { id: DeliveryId::Letter(id), .. }) => *id <= last,
            (Some(_), Delivery { timer: Some(timer), .. }) => timer.due <= self.started,
            _ => false,
        };
        if page.is_empty() || self.inherited == 0 && !page.iter().any(predates_crash) {
            return Ok(None);
        }
        self.inherited = self.inherited.saturating_sub(page.len());
        let rows = try_join_all(
            page.iter()
                .map(|delivery| self.core.find(RowKey::new(&SUSPECTS, key(self.to, delivery.id)))),
        )
        .await?;
        let starts = rows.iter().map(|row| row.as_ref()?.row().last()?.as_integer());
        Ok(Some(starts.map(Option::unwrap_or_default).collect()))
    }

    /// Counts a start of each of `next`, which have had so many before. Those that were counted last
    /// have run by now, so any of them that waits in `retry` is acquitted.
    pub(super) async fn count(&mut self, next: Vec<DeliveryId>, starts: i64) -> Result<()> {
        let cleared = self.counted.replace(next.clone()).unwrap_or_default();
        let count = |id: &DeliveryId| {
            let [type_name, key, id] = key(self.to, *id);
            Write::put(&SUSPECTS, [type_name, key, id, (starts + 1).into()])
        };
        let writes = || {
            let clear = cleared.iter().map(|id| acquit(self.to, *id));
            Vec::from_iter(clear.chain(next.iter().map(count)))
        };
        self.core.write(writes).await
    }

    /// For when all have run to their end. It also deletes the counts of timers that have been
    /// cancelled, and the like.
    pub(super) async fn clear_all(&mut self) -> Result<()> {
        if self.counted.take().is_none() {
            return Ok(());
        }
        let all = Range::all(&SUSPECTS_BY_RECIPIENT, self.to.values());
        self.core.write(|| [Write::DeleteRange(all.clone().into())]).await
    }
}

/// Deletes the count of one that has been handled.
pub(super) fn acquit(to: &Address, id: DeliveryId) -> Write {
    Write::Delete(RowKey::new(&SUSPECTS, key(to, id)))
}

/// The ids of timers are stored as negative, since a letter may have the same.
fn key(to: &Address, id: DeliveryId) -> [Value; 3] {
    let id = match id {
        DeliveryId::Letter(id) => id,
        DeliveryId::Timer(id) => !id,
    };
    values![&to.type_name, &to.key, id]
}
