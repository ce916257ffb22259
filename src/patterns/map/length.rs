//! A map's length, as a sum to which each open block adds through a variable of its own.
//!
//! Blocks that add or remove keys never share a variable, and a block that reads the length reads
//! them all. There are about as many of these parts as there have ever been such blocks at once.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::inspect::{BlockId, current_block};
use crate::{TVar, manual, on_commit};

const NAME: &str = "TMap length";
const FIRST_PARTS: usize = 4;

/// One block may add a key and another remove it, so a part alone can be negative.
type Part = TVar<i64>;

pub(super) struct Length {
    parts: TVar<Vec<Part>>,
    /// A part that is never lent, for those who can get no other.
    common: Part,
    desk: Arc<Mutex<Desk>>,
    growing: Mutex<()>,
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
    desk: Arc<Mutex<Desk>>,
}

fn new_parts(count: usize) -> Vec<Part> {
    (0..count).map(|_| TVar::new(0).named(NAME)).collect()
}

impl Length {
    pub(super) fn new() -> Self {
        let free = new_parts(FIRST_PARTS);
        Self {
            parts: TVar::new(free.clone()).named(NAME),
            common: TVar::new(0).named(NAME),
            desk: Arc::new(Mutex::new(Desk { free, written: HashMap::new() })),
            growing: Mutex::new(()),
        }
    }

    /// Needs a block, which then conflicts with every change to the set of keys.
    pub(super) async fn get(&self) -> usize {
        let mut sum = self.common.get().await;
        for part in self.parts.get().await {
            sum += part.get().await;
        }
        // It is negative only halfway through changes that are joined with this read.
        usize::try_from(sum).unwrap_or(0)
    }

    /// Needs a block.
    pub(super) async fn add(&self, change: i64) {
        let block = current_block();
        let own = block.and_then(|block| self.desk.lock().written.get(&block)?.upgrade());
        if let Some(loan) = own {
            return hold(&loan).update(|part| *part += change).await;
        }
        let Some(loan) = block.and_then(|block| self.lend(block)) else {
            return self.common.update(|part| *part += change).await;
        };
        // Nobody else can write the part, so there is no need to read it. A read would outlast a
        // `retry` or a nested rollback, and conflict with the part's next borrower.
        hold(&loan).set(loan.part.load() + change).await;
        self.desk.lock().written.insert(loan.block, Arc::downgrade(&loan));
    }

    fn lend(&self, block: BlockId) -> Option<Arc<Loan>> {
        let free = self.desk.lock().free.pop();
        let part = free.or_else(|| self.grow())?;
        Some(Arc::new(Loan { part, block, desk: self.desk.clone() }))
    }

    /// Doubles the parts, and takes one.
    ///
    /// That is a transaction of its own, so that other blocks can use the new parts at once. It is
    /// refused while a reader of the length is being protected from writers.
    #[cold]
    fn grow(&self) -> Option<Part> {
        let _alone = self.growing.lock();
        if let Some(part) = self.desk.lock().free.pop() {
            return Some(part);
        }
        let known = self.parts.load();
        let added = new_parts(known.len());
        let mut growth = manual::Transaction::begin();
        growth.write(&self.parts, [&known[..], &added[..]].concat()).ok()?;
        growth.commit().ok()?;
        let mut desk = self.desk.lock();
        desk.free.extend(added);
        desk.free.pop()
    }
}

/// Keeps the loan until the current scope has committed, or is rolled back and drops its actions.
fn hold(loan: &Arc<Loan>) -> &Part {
    let held = loan.clone();
    on_commit(move || drop(held));
    &loan.part
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut desk = self.desk.lock();
        if desk.written.get(&self.block).is_some_and(|loan| loan.strong_count() == 0) {
            desk.written.remove(&self.block);
        }
        desk.free.push(self.part.clone());
    }
}
