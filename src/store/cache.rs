//! The rows that are in memory. Idle ones are evicted in turn, and a recent one gets a second chance.

use std::any::Any;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::row::{AnyRow, Row};
use crate::backend::RowId;
use crate::txn::context;

/// Each use of a cache that is over its size looks at no more rows than this.
const LOOKS: usize = 8;

pub(super) struct Cache {
    capacity: usize,
    rows: Mutex<Rows>,
}

#[derive(Default)]
struct Rows {
    by_id: HashMap<RowId, Arc<dyn AnyRow>>,
    turns: VecDeque<RowId>,
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, rows: Mutex::default() }
    }

    /// It stays for as long as anyone has it, or its variable.
    pub(super) fn row<V: Clone + Send + Sync + 'static>(&self, id: &RowId) -> Arc<Row<V>> {
        let mut rows = self.rows.lock();
        let row = rows.by_id.get(id).cloned().inspect(|row| row.note_use()).unwrap_or_else(|| {
            let row: Arc<dyn AnyRow> = Arc::new(Row::<V>::new());
            rows.turns.push_back(id.clone());
            rows.by_id.insert(id.clone(), row.clone());
            row
        });
        if rows.turns.len() > self.capacity {
            let evicted = rows.evict(self.capacity);
            drop(rows);
            context::quietly(|| drop(evicted));
        }
        let row: Arc<dyn Any + Send + Sync> = row;
        row.downcast().expect("an id goes with one type, since no two are stored under one name")
    }

    pub(super) fn find(&self, id: &RowId) -> Option<Arc<dyn AnyRow>> {
        self.rows.lock().by_id.get(id).cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<dyn AnyRow>> {
        self.rows.lock().by_id.values().cloned().collect()
    }

    pub(super) fn clear(&self) {
        let rows = std::mem::take(&mut *self.rows.lock());
        context::quietly(|| drop(rows));
    }
}

impl Rows {
    fn evict(&mut self, capacity: usize) -> SmallVec<[Arc<dyn AnyRow>; 2]> {
        let mut evicted = SmallVec::new();
        for _ in 0..LOOKS {
            let Some(id) = (self.turns.len() > capacity).then(|| self.turns.pop_front()).flatten()
            else {
                break;
            };
            // In this order: whoever takes its variable has the row meanwhile.
            match self.by_id.get_mut(&id).and_then(Arc::get_mut).is_some_and(|r| r.has_been_idle())
            {
                true => evicted.extend(self.by_id.remove(&id)),
                false => self.turns.push_back(id),
            }
        }
        if self.turns.capacity() / 4 > self.turns.len().max(capacity).max(1024) {
            self.turns.shrink_to_fit();
            self.by_id.shrink_to_fit();
        }
        evicted
    }
}
