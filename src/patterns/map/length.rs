//! A map's length, as a striped counter: each open block adds to a stripe, a variable of its own.
//!
//! Blocks that add or remove keys never share a stripe, and a block that reads the length reads
//! them all. The stripes double when they run out, and are merged again once most are unused.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::inspect::{BlockId, current_block};
use crate::{TVar, manual, on_commit};

const NAME: &str = "TMap length";
/// How many stripes a new map has.
const FIRST_STRIPES: usize = 4;
/// Merging never leaves fewer stripes than this.
const KEPT_STRIPES: usize = 64;

/// One summand of the length.
#[derive(Clone)]
struct Stripe {
    id: u64,
    /// One block may add a key and another remove it, so a single stripe can be negative.
    sum: TVar<i64>,
}

/// The number of keys that have a value.
pub(super) struct Length {
    pool: Arc<Pool>,
    /// Shared by the blocks that could get no stripe.
    common: TVar<i64>,
}

/// All of a map's stripes.
struct Pool {
    /// A variable, so that a reader of the length conflicts with a change to the set of stripes.
    stripes: TVar<Vec<Stripe>>,
    /// How many stripes there are, for a commit to read without a lock.
    size: AtomicUsize,
    allocator: Mutex<Allocator>,
    /// The next stripe's id. Its lock is held while `stripes` changes.
    next_id: Mutex<u64>,
}

/// Which stripes are free, and which blocks have the others. Not transactional.
struct Allocator {
    free: Vec<Stripe>,
    /// The stripes that blocks have written, and so can use again.
    written: HashMap<BlockId, Weak<StripeGuard>>,
}

/// A block's exclusive use of a stripe. Dropped, and the stripe freed, once every write to it has
/// been committed or undone.
struct StripeGuard {
    stripe: Stripe,
    block: BlockId,
    pool: Arc<Pool>,
}

fn new_stripes(count: usize, next_id: &mut u64) -> Vec<Stripe> {
    let first = std::mem::replace(next_id, *next_id + count as u64);
    (first..*next_id).map(|id| Stripe { id, sum: TVar::new(0).named(NAME) }).collect()
}

impl Length {
    pub(super) fn new() -> Self {
        let mut next_id = 0;
        let free = new_stripes(FIRST_STRIPES, &mut next_id);
        let pool = Pool {
            stripes: TVar::new(free.clone()).named(NAME),
            size: AtomicUsize::new(FIRST_STRIPES),
            allocator: Mutex::new(Allocator { free, written: HashMap::new() }),
            next_id: Mutex::new(next_id),
        };
        Self { pool: Arc::new(pool), common: TVar::new(0).named(NAME) }
    }

    /// Sums the stripes. Must run in a block, which then conflicts with every change to the set of
    /// keys.
    pub(super) async fn get(&self) -> usize {
        let mut sum = self.common.get().await;
        for stripe in self.pool.stripes.get().await {
            sum += stripe.sum.get().await;
        }
        // The sum is negative only halfway through changes that are joined with this read.
        usize::try_from(sum).unwrap_or(0)
    }

    /// Adds `change` to the current block's stripe. Must run in a block.
    pub(super) async fn add(&self, change: i64) {
        let (block, allocator) = (current_block(), &self.pool.allocator);
        let own = block.and_then(|block| allocator.lock().written.get(&block)?.upgrade());
        if let Some(guard) = own {
            return hold(&guard).update(|stripe| *stripe += change).await;
        }
        let Some(guard) = block.and_then(|block| self.acquire(block)) else {
            return self.common.update(|stripe| *stripe += change).await;
        };
        // Nobody else can write the stripe, so there is no need to read it. A read would outlast a
        // `retry` or a nested rollback, and conflict with the stripe's next user.
        hold(&guard).set(guard.stripe.sum.load() + change).await;
        allocator.lock().written.insert(guard.block, Arc::downgrade(&guard));
    }

    /// Takes a free stripe for `block`. `None` if there is none and the pool cannot grow.
    fn acquire(&self, block: BlockId) -> Option<Arc<StripeGuard>> {
        let free = self.pool.allocator.lock().free.pop();
        let stripe = free.or_else(|| self.pool.grow())?;
        Some(Arc::new(StripeGuard { stripe, block, pool: self.pool.clone() }))
    }
}

impl Pool {
    /// Doubles the stripes, and takes one.
    ///
    /// The growth is a transaction of its own, so that other blocks can use the new stripes at
    /// once. It is refused while a reader of the length is being protected from writers.
    #[cold]
    fn grow(&self) -> Option<Stripe> {
        let mut next_id = self.next_id.lock();
        if let Some(stripe) = self.allocator.lock().free.pop() {
            return Some(stripe);
        }
        let known = self.stripes.load();
        let added = new_stripes(known.len(), &mut next_id);
        let mut growth = manual::Transaction::begin();
        growth.write(&self.stripes, [&known[..], &added[..]].concat()).ok()?;
        growth.commit().ok()?;
        self.size.fetch_add(added.len(), Relaxed);
        let mut allocator = self.allocator.lock();
        allocator.free.extend(added);
        allocator.free.pop()
    }

    /// Merges stripes if most are unused.
    ///
    /// A merge wakes the readers of the length, so only a commit, which wakes them anyway, may
    /// start one. If a rollback did, blocks that insert and then `retry` could keep waking each
    /// other.
    fn trim(&self) {
        // Whoever finds the lock taken leaves the merge to the holder, which checks again.
        while self.size.load(Relaxed) > KEPT_STRIPES && self.surplus(&self.allocator.lock()) > 0 {
            if self.next_id.try_lock().and_then(|_alone| self.merge()).is_none() {
                return;
            }
        }
    }

    /// How many stripes to merge away: once under a quarter are in use, all beyond twice the number
    /// in use.
    fn surplus(&self, allocator: &Allocator) -> usize {
        let size = self.size.load(Relaxed);
        let in_use = size.saturating_sub(allocator.free.len());
        if in_use < size / 4 { size.saturating_sub(KEPT_STRIPES.max(in_use * 2)) } else { 0 }
    }

    /// Moves the sums of the surplus stripes into one other free stripe. Can be refused, as `grow`
    /// can.
    #[cold]
    fn merge(&self) -> Option<()> {
        let mut merger = manual::Transaction::begin();
        // Written first, so that a merge that keeps being refused costs little.
        merger.write(&self.stripes, Vec::new()).ok()?;
        let mut allocator = self.allocator.lock();
        let first = allocator.free.len().checked_sub(self.surplus(&allocator) + 1)?;
        let mut taken = allocator.free.split_off(first);
        drop(allocator);

        let (target, removed) = taken.split_first()?;
        let ids: HashSet<_> = removed.iter().map(|stripe| stripe.id).collect();
        let mut rest = self.stripes.load();
        rest.retain(|stripe| !ids.contains(&stripe.id));
        rest.shrink_to_fit();
        let size = rest.len();
        let merged = merger
            .write(&target.sum, taken.iter().map(|stripe| stripe.sum.load()).sum())
            .and_then(|()| merger.write(&self.stripes, rest))
            .and_then(|()| merger.commit());

        let mut allocator = self.allocator.lock();
        if merged.is_ok() {
            taken.truncate(1);
            self.size.store(size, Relaxed);
            allocator.free.shrink_to(size);
            allocator.written.shrink_to(size);
        }
        allocator.free.append(&mut taken);
        merged.ok()
    }
}

/// Keeps `guard` alive until the current scope commits, or is rolled back and drops its actions.
/// Returns the stripe's variable.
fn hold(guard: &Arc<StripeGuard>) -> &TVar<i64> {
    let held = guard.clone();
    on_commit(move || held.pool.trim());
    &guard.stripe.sum
}

impl Drop for StripeGuard {
    fn drop(&mut self) {
        let mut allocator = self.pool.allocator.lock();
        if allocator.written.get(&self.block).is_some_and(|guard| guard.strong_count() == 0) {
            allocator.written.remove(&self.block);
        }
        allocator.free.push(self.stripe.clone());
    }
}
