//! Finds the variable that stands for a key, making one if need be.
//!
//! The index is no part of any block. It keeps a key's variable alive only while some version of
//! it, committed or not, holds a value. Otherwise the blocks that have touched the variable keep it
//! alive, and the last of them to finish takes the key out of the index.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{TVar, WeakTVar};

const SHARDS: usize = 16;
/// A shard keeps room for this many keys, however few it holds.
const KEPT_CAPACITY: usize = 16;

/// Nothing that may be the last handle to a variable is dropped under its lock.
type Shard<K, V> = Mutex<HashMap<K, Entry<K, V>>>;

struct Entry<K: Hash + Eq, V> {
    var: WeakTVar<Slot<K, V>>,
    tenancy: Weak<Tenancy<K, V>>,
    /// How many values exist for the key, and the variable for as long as there are any.
    values: usize,
    kept: Option<TVar<Slot<K, V>>>,
}

/// What a key's variable holds.
#[derive(Clone)]
pub(super) struct Slot<K: Hash + Eq, V> {
    pub(super) stored: Option<Arc<Stored<K, V>>>,
    tenancy: Arc<Tenancy<K, V>>,
}

/// Lives as long as a key's variable, and then takes the key out of the index.
struct Tenancy<K: Hash + Eq, V> {
    key: K,
    shard: Weak<Shard<K, V>>,
}

/// A value. The index keeps the variable of its key alive for as long as it exists.
pub(super) struct Stored<K: Hash + Eq, V> {
    pub(super) value: V,
    tenancy: Arc<Tenancy<K, V>>,
}

pub(super) struct Index<K: Hash + Eq, V> {
    hasher: RandomState,
    shards: [Arc<Shard<K, V>>; SHARDS],
}

impl<K, V> Index<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(super) fn new() -> Self {
        Self { hasher: RandomState::new(), shards: Default::default() }
    }

    pub(super) fn variable<Q>(&self, key: &Q) -> TVar<Slot<K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let shard = &self.shards[self.hasher.hash_one(key) as usize % SHARDS];
        let known = |entries: &HashMap<K, Entry<K, V>>| entries.get(key)?.var.upgrade();
        if let Some(var) = known(&shard.lock()) {
            return var;
        }
        let tenancy = Arc::new(Tenancy { key: key.to_owned(), shard: Arc::downgrade(shard) });
        let (owned, weak) = (tenancy.key.clone(), Arc::downgrade(&tenancy));
        let var = TVar::new(Slot { stored: None, tenancy }).named("TMap entry");
        let mut entries = shard.lock();
        known(&entries).unwrap_or_else(|| {
            let entry = Entry { var: var.downgrade(), tenancy: weak, values: 0, kept: None };
            entries.insert(owned, entry);
            var.clone()
        })
    }

    /// The variables that hold a value, or may come to, or have just lost one. None comes twice.
    pub(super) fn occupied(&self) -> Vec<TVar<Slot<K, V>>> {
        let mut found = Vec::new();
        for shard in &self.shards {
            found.extend(shard.lock().values().filter_map(|entry| entry.kept.clone()));
        }
        found
    }
}

impl<K: Hash + Eq, V> Slot<K, V> {
    /// Stores `value`, and returns what was there. The caller holds the variable of this slot.
    pub(super) fn replace(&mut self, value: V) -> Option<Arc<Stored<K, V>>> {
        let tenancy = self.tenancy.clone();
        tenancy.with_entry(|entry| {
            (entry.values, entry.kept) = (entry.values + 1, entry.var.upgrade())
        });
        self.stored.replace(Arc::new(Stored { value, tenancy }))
    }
}

impl<K: Hash + Eq, V> Stored<K, V> {
    pub(super) fn key(&self) -> &K {
        &self.tenancy.key
    }
}

impl<K: Hash + Eq, V> Tenancy<K, V> {
    /// `None` if the map is gone.
    fn with_entry<R>(&self, work: impl FnOnce(&mut Entry<K, V>) -> R) -> Option<R> {
        self.shard.upgrade()?.lock().get_mut(&self.key).map(work)
    }
}

impl<K: Hash + Eq, V> Drop for Stored<K, V> {
    fn drop(&mut self) {
        let _released = self.tenancy.with_entry(|entry| {
            entry.values -= 1;
            entry.kept.take_if(|_| entry.values == 0)
        });
    }
}

impl<K: Hash + Eq, V> Drop for Tenancy<K, V> {
    fn drop(&mut self) {
        let Some(shard) = self.shard.upgrade() else {
            return;
        };
        let mut entries = shard.lock();
        // The key may have a new variable already.
        if entries.get(&self.key).is_some_and(|entry| entry.tenancy.strong_count() == 0) {
            let _removed = entries.remove_entry(&self.key);
            let wanted = KEPT_CAPACITY.max(entries.len() * 2);
            if entries.capacity() > wanted * 4 {
                entries.shrink_to(wanted);
            }
            drop(entries);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_shrink_as_keys_leave() {
        let index = Index::<u32, ()>::new();
        let room = || index.shards.iter().map(|shard| shard.lock().capacity()).sum::<usize>();
        let in_use: Vec<_> = (0..20_000).map(|key| index.variable(&key)).collect();
        assert!(room() >= in_use.len());
        drop(in_use);
        assert!(room() <= SHARDS * KEPT_CAPACITY * 4, "{}", room());
    }
}
