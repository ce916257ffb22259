//! The one way in which a block reads a range of keys. [`ranges`](super::ranges) says why it is safe.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;

use super::entry::RowVar;
use super::ranges::{Ahead, Change, Guard, Presence, Reader, Registration, Registry};
use super::{Core, note_refusal};
use crate::backend::{Direction, Scan};
use crate::table::{Index, KeyRange, RowKey};
use crate::txn::context;
use crate::{Error, Result, TVar};

const MOST_ROWS: usize = 1024;
/// A page has so many keys more than are wanted, in case prepared blocks have removed some. It grows
/// fourfold with each further page.
const SPARE_ROWS: usize = 1;
/// After so many of its pages have been changed by other processes, a reader counts as contended.
const STALE_PAGES: u32 = 2;

/// Which keys to read.
pub(in crate::store) struct KeyScan {
    /// It has the columns of its table's key, and returns the one by which it is ordered.
    pub(in crate::store) index: &'static Index,
    pub(in crate::store) range: KeyRange,
    pub(in crate::store) direction: Direction,
    pub(in crate::store) limit: usize,
}

/// A key that the reader has passed.
struct Candidate {
    is_stored: bool,
    change: Option<Change>,
}

/// A read that is under way. Dropping it narrows its reader to what that has passed.
struct RangeRead<'a> {
    core: &'a Core,
    scan: &'a KeyScan,
    id: usize,
    guard: Guard,
    /// What it has not passed.
    rest: KeyRange,
}

impl Core {
    /// Gives `found` the first keys in a range, and returns how many. Up to the last of them, or else
    /// to the end of the range, that is a read of the current block, gaps included.
    ///
    /// Whoever adds or removes such a key must tell [`Ranges::change`](super::Ranges::change).
    pub(in crate::store) async fn read_range(
        self: &Arc<Self>,
        scan: &KeyScan,
        found: &mut (dyn FnMut(RowKey) + Send),
    ) -> Result<usize> {
        self.enlist()?;
        if scan.range.is_empty() || scan.limit == 0 {
            return Ok(0);
        }
        let mut read = RangeRead::begin(self, scan).await?;
        let count = read.run(found).await?;
        if !self.ranges.allows_phantoms {
            context::with(|log| log.map(|log| log.note_range_read(read.passed(), count)));
        }
        RowVar::within_process(read.guard.clone()).with(|_| ()).await;
        Ok(count)
    }
}

/// Aborts the current block unless what it has read before fits with what it has read from the database.
pub(in crate::store) async fn confirm_snapshot() {
    let is_aborted = context::with(|log| {
        log.is_some_and(|log| {
            log.confirm_reads();
            log.is_aborted()
        })
    });
    if is_aborted {
        pending().await
    }
}

impl<'a> RangeRead<'a> {
    async fn begin(core: &'a Core, scan: &'a KeyScan) -> Result<Self> {
        let begun =
            context::with(|log| log.map(|log| (log.begin_range_read(), log.has_priority())));
        let (txn, has_priority) =
            begun.ok_or_else(|| Error::misuse("a range was read outside its block"))?;
        let turnstile = has_priority.then(|| TVar::new(()).named("the range of a query"));
        if let Some(turnstile) = &turnstile {
            turnstile.get().await;
        }
        let (id, guard) = {
            let (shared, bounds) = (&core.ranges.registry, scan.range.clone());
            let Registry { readers, intervals, .. } = &mut *shared.lock();
            let id = readers.vacant_key();
            let registration = Arc::new(Registration { registry: shared.clone(), id });
            let guard = TVar::new(registration).named("the range of a query");
            let ahead = Ahead { range: bounds.clone(), keys: BTreeMap::new(), is_contended: false };
            intervals.insert(bounds.clone(), id);
            let ahead = Some(ahead);
            readers.insert(Reader { txn, guard: guard.downgrade(), turnstile, bounds, ahead });
            (id, guard)
        };
        let read = Self { core, scan, id, guard, rest: scan.range.clone() };
        RowVar::within_process(read.guard.clone()).with(|_| ()).await;
        Ok(read)
    }

    async fn run(&mut self, found: &mut (dyn FnMut(RowKey) + Send)) -> Result<usize> {
        let (limit, mut count, mut spare, mut stale_pages) = (self.scan.limit, 0, SPARE_ROWS, 0);
        while count < limit && !self.rest.is_empty() {
            let rows = (limit - count).saturating_add(spare).min(MOST_ROWS);
            spare = (spare * 4).min(MOST_ROWS);
            let mut page = self.fetch(rows, stale_pages >= STALE_PAGES).await?;
            while count < limit && !page.is_empty() {
                let Some(candidates) = self.advance(&mut page, limit - count) else {
                    stale_pages += 1;
                    break;
                };
                for (key, Candidate { is_stored, change }) in candidates {
                    let written = match change {
                        Some(change) => RowVar::within_process(change).get().await,
                        None => None,
                    };
                    if written.unwrap_or(is_stored) {
                        count += 1;
                        found(key);
                    }
                }
            }
        }
        Ok(count)
    }

    /// Reads the next page, and returns the range of which that has all the keys.
    async fn fetch(&self, rows: usize, is_contended: bool) -> Result<KeyRange> {
        let KeyScan { index, direction, .. } = *self.scan;
        self.edit_ahead(|ahead| (ahead.keys, ahead.is_contended) = (BTreeMap::new(), is_contended));
        let scan = Scan::of_keys(index, &self.rest, direction, rows);
        let (keys, has_more) = self.core.scan_keys(scan).await.map_err(note_refusal)?;
        let covered = match keys.last().filter(|_| has_more) {
            Some(last) => direction.up_to(&self.rest, last),
            None => self.rest.clone(),
        };
        let mut keys = BTreeMap::from_iter(keys.into_iter().map(|key| (key, Presence::Present)));
        self.edit_ahead(|ahead| {
            keys.extend(std::mem::take(&mut ahead.keys));
            ahead.keys = keys;
        });
        Ok(covered)
    }

    fn edit_ahead(&self, edit: impl FnOnce(&mut Ahead)) {
        self.core.ranges.registry.lock().readers[self.id].ahead.as_mut().map(edit);
    }

    /// Passes the first `wanted` keys of `page` that may exist, or else all of it. `None` if another
    /// process has changed one, so that the page has to be read again.
    fn advance(&mut self, page: &mut KeyRange, wanted: usize) -> Option<Vec<(RowKey, Candidate)>> {
        let direction = self.scan.direction;
        let Registry { changes, readers, .. } = &mut *self.core.ranges.registry.lock();
        let ahead = readers[self.id].ahead.as_mut()?;
        let stored = direction.order(ahead.keys.range(page.clone()));
        let stored = stored.filter(|(_, presence)| **presence != Presence::Absent).take(wanted);
        let mut merged =
            BTreeMap::from_iter(stored.map(|(key, presence)| (key, (*presence, None))));
        for (key, (change, _)) in direction.order(changes.range(page.clone())).take(wanted) {
            merged.entry(key).or_insert((Presence::Absent, None)).1 = Some(change);
        }
        let mut candidates = Vec::new();
        for (key, (presence, change)) in direction.order(merged.into_iter()).take(wanted) {
            if presence == Presence::Unknown {
                return None;
            }
            let is_stored = presence == Presence::Present;
            candidates.push((key.clone(), Candidate { is_stored, change: change.cloned() }));
        }
        let passed = match candidates.get(wanted - 1) {
            Some((last, _)) => direction.up_to(page, last),
            None => page.clone(),
        };
        *page = direction.beyond(page, &passed);
        self.rest = direction.beyond(&self.rest, &passed);
        ahead.range = self.rest.clone();
        Some(candidates)
    }

    fn passed(&self) -> KeyRange {
        self.scan.direction.reversed().beyond(&self.scan.range, &self.rest)
    }
}

impl Drop for RangeRead<'_> {
    fn drop(&mut self) {
        let passed = self.passed();
        let Registry { readers, intervals, .. } = &mut *self.core.ranges.registry.lock();
        let reader = &mut readers[self.id];
        reader.ahead = None;
        if reader.bounds != passed {
            intervals.remove(&reader.bounds.start, self.id);
            intervals.insert(passed.clone(), self.id);
            reader.bounds = passed;
        }
    }
}
