//! The ranges of keys that blocks have read, and the keys that blocks are adding or removing.
//!
//! 1. A block that adds or removes a key writes a variable for it, a *change*. The change is listed
//!    here until all its writes are in the database or rolled back. No two blocks write one change at
//!    once unless they write the same row, so writers do not conflict here.
//! 2. A reader takes keys from the database, and reads each listed change that it passes. So it sees
//!    its own writes and prepared ones, and waits for running ones, as with any variable.
//! 3. A change that is made behind a reader gets that reader as a watcher. Its commit aborts the
//!    reader, or wakes it from `retry`. One lock decides whether a change is behind or ahead.
//! 4. A change that ends ahead of a reader leaves its outcome with that reader, whose page of keys may
//!    be older.
//! 5. Each reader reads a variable of its own, its *guard*, which is invalidated when another process
//!    changes a key behind it. The reader is listed for as long as its block has the guard.
//! 6. A reader that keeps losing also reserves a *turnstile*, which writers pass before they make a
//!    change behind it. Safety does not rest on that.
//!
//! The lock here comes after the dependency graph's, and before any variable's.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;

use super::entry::RowVar;
use super::intervals::Intervals;
use crate::backend::Notice;
use crate::table::{KeyRange, RowKey};
use crate::txn::{Deferred, Txn, TxnId, context};
use crate::{Error, TVar, WeakTVar, atomic, on_commit};

/// Whether its key exists. `None` until a block has written it: the database then tells.
pub(super) type Change = TVar<Option<bool>>;

pub(super) type Guard = TVar<Arc<Registration>>;

#[derive(Default)]
pub(in crate::store) struct Ranges {
    pub(super) registry: Arc<Mutex<Registry>>,
    /// For a control in a test: nothing that is written behind a reader disturbs it.
    pub(in crate::store) allows_phantoms: bool,
}

#[derive(Default)]
pub(super) struct Registry {
    /// Each with the number of its writes that have not ended.
    pub(super) changes: BTreeMap<RowKey, (Change, usize)>,
    pub(super) readers: Slab<Reader>,
    /// The readers, by their `bounds`.
    pub(super) intervals: Intervals<RowKey>,
}

pub(super) struct Reader {
    pub(super) txn: Arc<Txn>,
    pub(super) guard: WeakTVar<Arc<Registration>>,
    pub(super) turnstile: Option<TVar<()>>,
    /// All that it may pass, and once it has finished, all that it has.
    pub(super) bounds: KeyRange,
    /// Until it has finished.
    pub(super) ahead: Option<Ahead>,
}

/// The part of its bounds that a reader has not passed.
pub(super) struct Ahead {
    pub(super) range: KeyRange,
    /// Its page of keys, and what has become of any key since it asked for that.
    pub(super) keys: BTreeMap<RowKey, Presence>,
    /// Other processes keep changing its pages, so from now on it loses to them. That has the writer
    /// keep them out for it.
    pub(super) is_contended: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Present,
    Absent,
    /// Another process has changed it.
    Unknown,
}

/// Lists a reader until it is dropped.
pub(super) struct Registration {
    pub(super) registry: Arc<Mutex<Registry>>,
    pub(super) id: usize,
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut registry = self.registry.lock();
        let reader = registry.readers.remove(self.id);
        registry.intervals.remove(&reader.bounds.start, self.id);
        drop(registry);
    }
}

/// Lists one write of each of its changes until it is dropped.
struct Writes {
    registry: Arc<Mutex<Registry>>,
    changes: SmallVec<[(RowKey, Change); 2]>,
}

impl Drop for Writes {
    fn drop(&mut self) {
        for (key, change) in &self.changes {
            end_write(&self.registry, key, change);
        }
    }
}

fn end_write(registry: &Mutex<Registry>, key: &RowKey, change: &Change) {
    let Registry { changes, readers, intervals } = &mut *registry.lock();
    let listed = changes.get_mut(key).filter(|(listed, _)| listed.address() == change.address());
    // Otherwise it has been invalidated.
    let Some((_, writes)) = listed else { return };
    *writes -= 1;
    if *writes > 0 {
        return;
    }
    changes.remove(key);
    intervals.containing(key, &mut |id| {
        // With no write left, `load` takes no lock but the variable's.
        if let Some(ahead) = readers[id].ahead_of(key)
            && let Some(exists) = change.load()
        {
            let presence = if exists { Presence::Present } else { Presence::Absent };
            ahead.keys.insert(key.clone(), presence);
        }
    });
}

impl Reader {
    fn ahead_of(&mut self, key: &RowKey) -> Option<&mut Ahead> {
        self.ahead.as_mut().filter(|ahead| ahead.range.contains(key))
    }

    /// Whether a change that `writer` makes to `key`, which is within its bounds, has to come after it.
    fn precedes(&self, writer: TxnId, key: &RowKey) -> bool {
        let has_its_place = self.txn.is_prepared() || self.txn.phase().is_finished();
        let has_passed = self.ahead.as_ref().is_none_or(|ahead| !ahead.range.contains(key));
        has_passed && !has_its_place && self.txn.id() != writer
    }
}

impl Ranges {
    /// Shows readers that the current block adds (`true`) or removes each of `keys`. The block must
    /// note the writes themselves, and hold a variable that every writer of those keys writes.
    pub(in crate::store) async fn change(&self, keys: &[(RowKey, bool)]) {
        let Some(writer) = context::with(|log| log.map(|log| log.txn.id())) else {
            return;
        };
        let mut passed = Vec::new();
        let changes = loop {
            match self.try_begin_writes(writer, keys, &passed) {
                Ok(changes) => break changes,
                Err(turnstile) => passed.push(Box::pin(pass(turnstile)).await),
            }
        };
        let writes = Writes { registry: self.registry.clone(), changes: changes.clone() };
        // A rollback drops it too.
        on_commit(move || drop(writes));
        for ((_, change), (_, exists)) in changes.into_iter().zip(keys) {
            RowVar::within_process(change).set(Some(*exists)).await;
        }
    }

    /// Fails with a turnstile that the writer has yet to pass.
    fn try_begin_writes(
        &self,
        writer: TxnId,
        keys: &[(RowKey, bool)],
        passed: &[TVar<()>],
    ) -> Result<SmallVec<[(RowKey, Change); 2]>, TVar<()>> {
        let Registry { changes, readers, intervals } = &mut *self.registry.lock();
        let mut watchers = Vec::new();
        for (at, (key, _)) in keys.iter().enumerate() {
            // A reader has read a listed change that it has passed, or watches it already.
            if !readers.is_empty() && !self.allows_phantoms && !changes.contains_key(key) {
                intervals.containing(key, &mut |id| {
                    watchers.extend(readers[id].precedes(writer, key).then(|| (at, &readers[id])));
                });
            }
        }
        let running = watchers.iter().filter(|(_, reader)| !reader.txn.is_retrying());
        let is_new = |next: &&TVar<()>| passed.iter().all(|old| old.address() != next.address());
        if let Some(next) = running.filter_map(|(_, reader)| reader.turnstile.as_ref()).find(is_new)
        {
            return Err(next.clone());
        }
        let begin = |(key, _): &(RowKey, bool)| {
            let new = || (TVar::remade(None).named("a key in a store"), 0);
            let (change, writes) = changes.entry(key.clone()).or_insert_with(new);
            *writes += 1;
            (key.clone(), change.clone())
        };
        let begun: SmallVec<[_; 2]> = keys.iter().map(begin).collect();
        watchers.iter().for_each(|(at, reader)| begun[*at].1.add_watcher(&reader.txn));
        Ok(begun)
    }

    /// Aborts those who have read or written the keys that have changed, and tells `lost` of them.
    /// Returns whether there were any. The caller then aborts those who are prepared.
    pub(super) fn invalidate(
        &self,
        notices: &[Notice],
        lost: &mut dyn FnMut(&Txn),
        deferred: &mut Deferred,
    ) -> bool {
        let (changes, guards) = self.registry.lock().take_stale(notices, self.allows_phantoms);
        let guards = Vec::from_iter(guards.iter().filter_map(WeakTVar::upgrade));
        changes.iter().for_each(|change| change.invalidate(lost, deferred));
        for guard in guards.iter().filter(|guard| !guard.is_invalidated()) {
            guard.invalidate(lost, deferred);
        }
        let has_any = !changes.is_empty() || !guards.is_empty();
        if has_any {
            deferred.drop_later(Arc::new((changes, guards)));
        }
        has_any
    }
}

impl Registry {
    fn take_stale(
        &mut self,
        notices: &[Notice],
        allows_phantoms: bool,
    ) -> (Vec<Change>, Vec<WeakTVar<Arc<Registration>>>) {
        let Self { changes, readers, intervals } = self;
        let (mut stale, mut ids) = (Vec::new(), std::collections::BTreeSet::new());
        if changes.is_empty() && readers.is_empty() {
            return Default::default();
        }
        for notice in notices {
            match notice {
                Notice::Changed(key) => {
                    stale.extend(changes.remove(key).map(|(change, _)| change));
                    intervals.containing(key, &mut |id| match readers[id].ahead_of(key) {
                        Some(ahead) if !ahead.is_contended => {
                            ahead.keys.insert(key.clone(), Presence::Unknown);
                        }
                        _ if allows_phantoms => {}
                        _ => _ = ids.insert(id),
                    });
                }
                Notice::Reset => {
                    stale.extend(std::mem::take(changes).into_values().map(|(change, _)| change));
                    ids.extend(readers.iter().map(|(id, _)| id));
                }
                Notice::Added(_) => {}
            }
        }
        (stale, ids.into_iter().map(|id| readers[id].guard.clone()).collect())
    }
}

/// Waits until the current block may write `turnstile`, and leaves it unwritten for the next.
async fn pass(turnstile: TVar<()>) -> TVar<()> {
    let undone = atomic(|| async {
        turnstile.set(()).await;
        Err::<(), _>(Error::Full)
    });
    let _ = undone.await;
    turnstile
}
