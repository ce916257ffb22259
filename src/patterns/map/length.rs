//! A map's length, as a sum to which each open block adds through a variable of its own.
//!
//! Blocks that add or remove keys never share a variable, and a block that reads the length reads
//! them all. These parts multiply when they run out, and are merged again once most lie unused.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::inspect::{BlockId, current_block};
use crate::{TVar, manual, on_commit};

const NAME: &str = "TMap length";
const FIRST_PARTS: usize = 4;
/// So many parts are never merged.
const KEPT_PARTS: usize = 64;

#[derive(Clone)]
struct Part {
    id: u64,
    /// One block may add a key and another remove it, so a part alone can be negative.
    sum: TVar<i64>,
}

pub(super) struct Length {
    pool: Arc<Pool>,
    /// For those who can get no part.
    common: TVar<i64>,
}

struct Pool {
    parts: TVar<Vec<Part>>,
    /// How many those are, for a commit to read without a lock.
    size: AtomicUsize,
    desk: Mutex<Desk>,
    /// Held while `parts` changes.
    next_id: Mutex<u64>,
}

/// Lends parts to blocks. It is no part of any block itself.
struct Desk {
    free: Vec<Part>,
    /// The loans whose blocks have written them, and so can use them again.
    written: HashMap<BlockId, Weak<Loan>>,
}

/// Gives its part back once every write to it has been committed or undone.
struct Loan {
    part: Part,
    block: BlockId,
    pool: Arc<Pool>,
}

fn new_parts(count: usize, next_id: &mut u64) -> Vec<Part> {
    let first = std::mem::replace(next_id, *next_id + count as u64);
    (first..*next_id).map(|id| Part { id, sum: TVar::new(0).named(NAME) }).collect()
}

impl Length {
    pub(super) fn new() -> Self {
        let mut next_id = 0;
        let free = new_parts(FIRST_PARTS, &mut next_id);
        let pool = Pool {
            parts: TVar::new(free.clone()).named(NAME),
            size: AtomicUsize::new(FIRST_PARTS),
            desk: Mutex::new(Desk { free, written: HashMap::new() }),
            next_id: Mutex::new(next_id),
        };
        Self { pool: Arc::new(pool), common: TVar::new(0).named(NAME) }
    }

    /// Needs a block, which then conflicts with every change to the set of keys.
    pub(super) async fn get(&self) -> usize {
        let mut sum = self.common.get().await;
        for part in self.pool.parts.get().await {
            sum += part.sum.get().await;
        }
        // It is negative only halfway through changes that are joined with this read.
        usize::try_from(sum).unwrap_or(0)
    }

    /// Needs a block.
    pub(super) async fn add(&self, change: i64) {
        let (block, desk) = (current_block(), &self.pool.desk);
        let own = block.and_then(|block| desk.lock().written.get(&block)?.upgrade());
        if let Some(loan) = own {
            return hold(&loan).update(|part| *part += change).await;
        }
        let Some(loan) = block.and_then(|block| self.lend(block)) else {
            return self.common.update(|part| *part += change).await;
        };
        // Nobody else can write the part, so there is no need to read it. A read would outlast a
        // `retry` or a nested rollback, and conflict with the part's next borrower.
        hold(&loan).set(loan.part.sum.load() + change).await;
        desk.lock().written.insert(loan.block, Arc::downgrade(&loan));
    }

    fn lend(&self, block: BlockId) -> Option<Arc<Loan>> {
        let free = self.pool.desk.lock().free.pop();
        let part = free.or_else(|| self.pool.grow())?;
        Some(Arc::new(Loan { part, block, pool: self.pool.clone() }))
    }
}

impl Pool {
    /// Doubles the parts, and takes one.
    ///
    /// That is a transaction of its own, so that other blocks can use the new parts at once. It is
    /// refused while a reader of the length is being protected from writers.
    #[cold]
    fn grow(&self) -> Option<Part> {
        let mut next_id = self.next_id.lock();
        if let Some(part) = self.desk.lock().free.pop() {
            return Some(part);
        }
        let known = self.parts.load();
        let added = new_parts(known.len(), &mut next_id);
        let mut growth = manual::Transaction::begin();
        growth.write(&self.parts, [&known[..], &added[..]].concat()).ok()?;
        growth.commit().ok()?;
        self.size.fetch_add(added.len(), Relaxed);
        let mut desk = self.desk.lock();
        desk.free.extend(added);
        desk.free.pop()
    }

    /// Merges parts if most are unused.
    ///
    /// That wakes the readers of the length, so only a commit, which wakes them anyway, may do it.
    /// If a rollback did, blocks that insert and then `retry` could keep waking each other.
    fn trim(&self) {
        // Whoever finds the lock taken leaves the work to its holder, who looks again.
        while self.size.load(Relaxed) > KEPT_PARTS && self.surplus(&self.desk.lock()) > 0 {
            if self.next_id.try_lock().and_then(|_alone| self.merge()).is_none() {
                return;
            }
        }
    }

    /// Once under a quarter of the parts are lent, those beyond twice that many.
    fn surplus(&self, desk: &Desk) -> usize {
        let size = self.size.load(Relaxed);
        let lent = size.saturating_sub(desk.free.len());
        if lent < size / 4 { size.saturating_sub(KEPT_PARTS.max(lent * 2)) } else { 0 }
    }

    /// Moves the sums of the surplus into one other free part. It can be refused as growth can.
    #[cold]
    fn merge(&self) -> Option<()> {
        let mut merger = manual::Transaction::begin();
        // First, so that being refused again and again costs little.
        merger.write(&self.parts, Vec::new()).ok()?;
        let mut desk = self.desk.lock();
        let first = desk.free.len().checked_sub(self.surplus(&desk) + 1)?;
        let mut taken = desk.free.split_off(first);
        drop(desk);

        let (heir, retired) = taken.split_first()?;
        let ids: HashSet<_> = retired.iter().map(|part| part.id).collect();
        let mut rest = self.parts.load();
        rest.retain(|part| !ids.contains(&part.id));
        rest.shrink_to_fit();
        let size = rest.len();
        let merged = merger
            .write(&heir.sum, taken.iter().map(|part| part.sum.load()).sum())
            .and_then(|()| merger.write(&self.parts, rest))
            .and_then(|()| merger.commit());

        let mut desk = self.desk.lock();
        if merged.is_ok() {
            taken.truncate(1);
            self.size.store(size, Relaxed);
            desk.free.shrink_to(size);
            desk.written.shrink_to(size);
        }
        desk.free.append(&mut taken);
        merged.ok()
    }
}

/// Keeps the loan until the current scope has committed, or is rolled back and drops its actions.
fn hold(loan: &Arc<Loan>) -> &TVar<i64> {
    let held = loan.clone();
    on_commit(move || held.pool.trim());
    &loan.part.sum
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut desk = self.pool.desk.lock();
        if desk.written.get(&self.block).is_some_and(|loan| loan.strong_count() == 0) {
            desk.written.remove(&self.block);
        }
        desk.free.push(self.part.clone());
    }
}
