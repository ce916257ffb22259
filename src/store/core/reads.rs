//! Reading rows from the database. Large ones take turns, so that they neither fill the memory nor
//! hold up the small ones.
//!
//! What is read here is not validated. A block uses it only through a [`RowVar`](super::RowVar), and
//! other callers through [`Core::confirm`].

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::OwnedSemaphorePermit;

use super::Core;
use super::budget::LargeReads;
use crate::backend::{Answer, Backend, Found, Group, Page, Scan, Size, Tally};
use crate::table::{Row, RowKey};
use crate::util::timer;
use crate::{Error, Result, StoreErrorKind};

impl Core {
    /// Asks the backend, within the timeout.
    pub(in crate::store) async fn ask<T>(
        &self,
        request: impl FnOnce(&dyn Backend) -> Answer<T>,
    ) -> Result<T> {
        self.check()?;
        // A little longer than a database that has its own timeout, and can say more.
        let limit = self.timeout.saturating_add(self.timeout / 4);
        let answer = timer::within(limit, request(&*self.backend)).await;
        self.check()?;
        answer.unwrap_or_else(|| Err(self.no_answer()))
    }

    pub(in crate::store) async fn scan(&self, scan: Scan) -> Result<Page> {
        self.ask(|backend| backend.scan(scan)).await
    }

    /// It may take longer than the timeout.
    pub(in crate::store) async fn tally<const N: usize>(
        &self,
        tallies: [Tally; N],
    ) -> Result<[Vec<Group>; N]> {
        self.check()?;
        let groups = self.while_open(self.backend.tally(tallies.into())).await;
        let mut groups = groups.ok_or(Error::Closed)??.into_iter();
        Ok(std::array::from_fn(|_| groups.next().unwrap_or_default()))
    }

    /// For an index of keys. Also gives whether there may be more.
    pub(in crate::store) async fn scan_keys(&self, scan: Scan) -> Result<(Vec<RowKey>, bool)> {
        let (table, fixed) = (scan.index.table, scan.fixed.clone());
        let page = self.scan(scan).await?;
        let rows = page.rows.iter().map(|found| fixed.iter().chain(found.row().iter()));
        Ok((rows.map(|values| RowKey::new(table, values)).collect(), page.has_more))
    }

    /// Gives a stub for a large row.
    pub(in crate::store) async fn find(&self, key: RowKey) -> Result<Option<Found>> {
        self.ask(|backend| backend.get(key, Size::Small)).await
    }

    /// Gives `decode` the whole row, or `None` if there is none.
    pub(in crate::store) async fn get<T>(
        &self,
        key: RowKey,
        decode: impl FnOnce(Option<Row>) -> T,
    ) -> Result<T> {
        match self.find(key).await? {
            Some(found) => self.complete(found, decode).await,
            None => Ok(decode(None)),
        }
    }

    /// The same for a row that has been found. That of a stub may have changed or gone since.
    pub(in crate::store) async fn complete<T>(
        &self,
        found: Found,
        decode: impl FnOnce(Option<Row>) -> T,
    ) -> Result<T> {
        let stub = match found {
            Found::Whole(row) => return Ok(decode(Some(row))),
            Found::Stub(stub) => stub,
        };
        let _turn = Box::pin(self.admit_large_read(stub.bytes)).await?;
        let found = self.ask(|backend| backend.get(stub.key(), Size::Any)).await?;
        self.large_reads.finished.fetch_add(1, Relaxed);
        match found {
            Some(Found::Whole(row)) => Ok(decode(Some(row))),
            None => Ok(decode(None)),
            Some(Found::Stub(_)) => {
                Err(Error::store(StoreErrorKind::Undecodable, "it is over 2 GiB"))
            }
        }
    }

    /// It also waits for the writer, since large rows can be read faster than they can be written
    /// back. The timeout runs only while no other large read ends.
    async fn admit_large_read(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>> {
        let LargeReads { budget, finished } = &self.large_reads;
        let mut turn = pin!(self.while_open(async {
            let permit = budget.take(bytes).await;
            self.queue.drain_backlog().await;
            permit
        }));
        loop {
            let before = finished.load(Relaxed);
            match timer::within(self.timeout, turn.as_mut()).await {
                Some(permit) => return permit.ok_or(Error::Closed),
                None if finished.load(Relaxed) == before => return Err(self.no_answer()),
                None => {}
            }
        }
    }

    /// For what has been read outside a block since [`Core::resets`] gave `resets`. Waits until that
    /// is durable, and gives false if it may be from a history that has been lost.
    pub(in crate::store) async fn confirm(self: &Arc<Self>, resets: u64) -> Result<bool> {
        if self.properties.is_shared {
            self.flush().await?;
        }
        Ok(self.resets() == resets)
    }
}
