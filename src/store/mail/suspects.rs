//! Finding a letter whose method kills the process.
//!
//! Nothing is recorded while all goes well. The mail that a dead process has left behind is
//! *suspect*: its starts are counted in the store before they happen, a page at a time. If the
//! process dies again, each letter of that page then runs apart from all other such letters, so
//! that a death can be put down to one. After three of those it is a dead letter.

use std::sync::Arc;

use futures::future::try_join_all;

use super::delivery::{Delivery, DeliveryId};
use super::scheduler::Scheduler;
use crate::backend::Found;
use crate::backend::format::{SUSPECTS, SUSPECTS_BY_RECIPIENT};
use crate::store::address::Address;
use crate::store::core::Core;
use crate::table::{Range, RowKey, Value, Write, values};
use crate::{Error, Result};

/// A suspect is started once with the rest of its page, and then up to three times alone.
const MOST_STARTS: i64 = 4;
/// A process that dies has fetched no more than this of one transactor's letters and timers.
const MOST_IN_HAND: usize = 512;

/// How to run a letter.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Treatment {
    /// The letter is no suspect.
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

/// The suspects among one transactor's mail.
pub(super) struct Suspects<'a> {
    scheduler: &'a Scheduler,
    core: &'a Arc<Core>,
    to: &'a Address,
    /// How many more letters the process whose lease has been taken over may have fetched.
    left_by_dead: usize,
    /// The letters whose starts were last counted. `None` if there have been none.
    counted: Option<Vec<DeliveryId>>,
}

impl<'a> Suspects<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, to: &'a Address) -> Self {
        Self { scheduler, core: &scheduler.store.core, to, left_by_dead: 0, counted: None }
    }

    pub(super) fn note_takeover(&mut self) {
        self.left_by_dead = MOST_IN_HAND;
    }

    /// How often each of a page has been started, or `None` if the page is not suspect.
    pub(super) async fn starts(&mut self, page: &[Delivery]) -> Result<Option<Vec<i64>>> {
        let predates_crash = |delivery: &Delivery| match (self.core.properties.crashed_at, delivery)
        {
            (Some(last), Delivery { id: DeliveryId::Letter(id), .. }) => *id <= last,
            (Some(_), Delivery { timer: Some(timer), .. }) => timer.due <= self.scheduler.started,
            _ => false,
        };
        if page.is_empty() || self.left_by_dead == 0 && !page.iter().any(predates_crash) {
            return Ok(None);
        }
        self.left_by_dead = self.left_by_dead.saturating_sub(page.len());
        let rows = try_join_all(
            page.iter()
                .map(|delivery| self.core.find(RowKey::new(&SUSPECTS, key(self.to, delivery.id)))),
        )
        .await?;
        let starts = |found: Found| {
            let mut fields = found.row().fields();
            let (_to, _id, starts) =
                (Address::read(&mut fields), fields.integer(), fields.integer());
            // This process has survived its own start, which so counts only once.
            starts - i64::from(fields.integer() == self.scheduler.process)
        };
        Ok(Some(rows.into_iter().map(|row| row.map_or(0, starts)).collect()))
    }

    /// Counts a start of each of `next`, which have had so many before. Those that were counted last
    /// have run by now, so any of them that waits in `retry` is no suspect any more.
    pub(super) async fn count(&mut self, next: Vec<DeliveryId>, starts: i64) -> Result<()> {
        let cleared = self.counted.replace(next.clone()).unwrap_or_default();
        let count = |id: &DeliveryId| {
            let [type_name, key, id] = key(self.to, *id);
            Write::put(
                &SUSPECTS,
                [type_name, key, id, (starts + 1).into(), self.scheduler.process.into()],
            )
        };
        let writes = || {
            let clear = cleared.iter().map(|id| delete_count(self.to, *id));
            Vec::from_iter(clear.chain(next.iter().map(count)))
        };
        self.core.write(writes).await
    }

    /// Deletes all of the recipient's counts, those of cancelled timers included. Call it when no
    /// letter is running, so that the process has survived them all.
    pub(super) async fn clear_all(&mut self) -> Result<()> {
        if self.counted.take().is_none() {
            return Ok(());
        }
        let all = Range::all(&SUSPECTS_BY_RECIPIENT, self.to.values());
        self.core.write(|| [Write::DeleteRange(all.clone().into())]).await
    }
}

/// Deletes the count of a letter that has been handled.
pub(super) fn delete_count(to: &Address, id: DeliveryId) -> Write {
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
