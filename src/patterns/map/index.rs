//! Finds the variable that stands for a key, making one if need be.
//!
//! The index is no part of any block. It keeps a key's variable alive only while some version of
//! the variable, committed or not, holds a value. Otherwise the blocks that have touched the
//! variable keep it alive, and the last of them to finish takes the key out of the index.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{TVar, WeakTVar};

const SHARDS: usize = 16;
/// A shard keeps room for this many keys, however few it holds.
const KEPT_CAPACITY: usize = 16;

/// One part of the index. The last handle to a variable must not be dropped under its lock, which
/// that drop takes.
type Shard<K, V> = Mutex<HashMap<K, Entry<K, V>>>;

/// What the index knows of one key.
struct Entry<K: Hash + Eq, V> {
    var: WeakTVar<KeyState<K, V>>,
    /// Tells whether the entry belongs to a live variable.
    guard: Weak<KeyGuard<K, V>>,
    /// How many values exist for the key, committed or not.
    values: usize,
    /// Keeps the variable alive while `values` is not zero.
    kept: Option<TVar<KeyState<K, V>>>,
}

/// The contents of a key's variable.
#[derive(Clone)]
pub(super) struct KeyState<K: Hash + Eq, V> {
    pub(super) current: Option<Arc<KeyedValue<K, V>>>,
    guard: Arc<KeyGuard<K, V>>,
}

/// Removes a key from the index once its variable and all its values are dropped.
struct KeyGuard<K: Hash + Eq, V> {
    key: K,
    shard: Weak<Shard<K, V>>,
}

/// A key's value. The index keeps the key's variable alive for as long as this exists.
pub(super) struct KeyedValue<K: Hash + Eq, V> {
    pub(super) value: V,
    guard: Arc<KeyGuard<K, V>>,
}

/// A sharded table from keys to their variables.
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

    /// The variable of `key`, made if there is none.
    pub(super) fn variable<Q>(&self, key: &Q) -> TVar<KeyState<K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let shard = &self.shards[self.hasher.hash_one(key) as usize % SHARDS];
        let known = |entries: &HashMap<K, Entry<K, V>>| entries.get(key)?.var.upgrade();
        if let Some(var) = known(&shard.lock()) {
            return var;
        }
        let guard = Arc::new(KeyGuard { key: key.to_owned(), shard: Arc::downgrade(shard) });
        let (owned, weak) = (guard.key.clone(), Arc::downgrade(&guard));
        let var = TVar::new(KeyState { current: None, guard }).named("TMap entry");
        let mut entries = shard.lock();
        known(&entries).unwrap_or_else(|| {
            let entry = Entry { var: var.downgrade(), guard: weak, values: 0, kept: None };
            entries.insert(owned, entry);
            var.clone()
        })
    }

    /// The variables that hold a value, committed or not, or have just lost one. None comes twice.
    pub(super) fn occupied(&self) -> Vec<TVar<KeyState<K, V>>> {
        let mut found = Vec::new();
        for shard in &self.shards {
            found.extend(shard.lock().values().filter_map(|entry| entry.kept.clone()));
        }
        found
    }
}

impl<K: Hash + Eq, V> KeyState<K, V> {
    /// Stores `value`, and returns the old one. The caller must hold a handle to this variable.
    pub(super) fn replace(&mut self, value: V) -> Option<Arc<KeyedValue<K, V>>> {
        let guard = self.guard.clone();
        guard.with_entry(|entry| {
            (entry.values, entry.kept) = (entry.values + 1, entry.var.upgrade())
        });
        self.current.replace(Arc::new(KeyedValue { value, guard }))
    }
}

impl<K: Hash + Eq, V> KeyedValue<K, V> {
    pub(super) fn key(&self) -> &K {
        &self.guard.key
    }
}

impl<K: Hash + Eq, V> KeyGuard<K, V> {
    /// Runs `work` on the key's entry. `None` if the map is gone.
    fn with_entry<R>(&self, work: impl FnOnce(&mut Entry<K, V>) -> R) -> Option<R> {
        self.shard.upgrade()?.lock().get_mut(&self.key).map(work)
    }
}

impl<K: Hash + Eq, V> Drop for KeyedValue<K, V> {
    fn drop(&mut self) {
        let _released = self.guard.with_entry(|entry| {
            entry.values -= 1;
            entry.kept.take_if(|_| entry.values == 0)
        });
    }
}

impl<K: Hash + Eq, V> Drop for KeyGuard<K, V> {
    fn drop(&mut self) {
        let Some(shard) = self.shard.upgrade() else {
            return;
        };
        let mut entries = shard.lock();
        // The key may have a new variable already.
        if entries.get(&self.key).is_some_and(|entry| entry.guard.strong_count() == 0) {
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
