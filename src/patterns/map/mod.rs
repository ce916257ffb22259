//! A map with one variable for each key in use, present or absent.

mod fence;
mod index;
mod length;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use crate::{Result, atomic};
use fence::RemovalFence;
use index::{Index, KeyedValue};
use length::Length;

/// A hash map for blocks. Cloning it gives another handle to it.
///
/// Each method is part of the current block, or else a block of its own, and has done nothing if
/// its future is dropped.
///
/// Blocks that use different keys do not conflict, even if they add or remove them. Finding a key
/// absent is a read like any other: it conflicts with an insert of that key, which also wakes a
/// [`retry`](crate::retry). A key takes memory only while it has a value or an unfinished block has
/// used it.
///
/// ```
/// use transactors::{Error, TMap, atomic};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let owners = TMap::<String, u32>::new();
/// owners.insert("draft".into(), 7).await?;
/// atomic(|| async {
///     let owner = owners.remove("draft").await?.ok_or(Error::abort("no such page"))?;
///     match owners.insert("final".into(), owner).await? {
///         None => Ok(()),
///         Some(_) => Err(Error::abort("that name is taken")),
///     }
/// })
/// .await?;
/// assert_eq!(owners.entries().await?, [("final".into(), 7)]);
/// # Ok(()) }
/// ```
pub struct TMap<K: Hash + Eq, V> {
    shared: Arc<Shared<K, V>>,
}

/// What the handles of a map share.
struct Shared<K: Hash + Eq, V> {
    index: Index<K, V>,
    length: Length,
    fence: RemovalFence,
}

impl<K, V> TMap<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// An empty map.
    pub fn new() -> Self {
        let (index, length, fence) = (Index::new(), Length::new(), RemovalFence::default());
        Self { shared: Arc::new(Shared { index, length, fence }) }
    }

    /// A clone of the value of `key`.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn get<Q>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.find(key).await?.map(|current| current.value.clone()))
    }

    /// Whether `key` has a value.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn contains_key<Q>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.find(key).await?.is_some())
    }

    /// Gives `key` a value, and returns the one that it had.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn insert(&self, key: K, value: V) -> Result<Option<V>> {
        let Shared { index, length, fence } = &*self.shared;
        let var = index.variable(&key);
        atomic(|| async {
            let old = var.update(|state| state.replace(value.clone())).await;
            if old.is_none() {
                fence.observe().await;
                length.add(1).await;
            }
            Ok(old.map(|old| old.value.clone()))
        })
        .await
    }

    /// Takes the value of `key` away, and returns it.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn remove<Q>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Shared { index, length, fence } = &*self.shared;
        let var = index.variable(key);
        atomic(|| async {
            // Removing an absent key only reads.
            if var.with(|state| state.current.is_some()).await
                && let Some(old) = var.update(|state| state.current.take()).await
            {
                length.add(-1).await;
                fence.advance_on_commit(old.clone());
                return Ok(Some(old.value.clone()));
            }
            fence.observe().await;
            Ok(None)
        })
        .await
    }

    /// How many keys have a value.
    ///
    /// It conflicts with blocks that add or remove a key, but not with those that change a value.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn len(&self) -> Result<usize> {
        atomic(|| async { Ok(self.shared.length.get().await) }).await
    }

    /// Whether no key has a value. It conflicts as [`len`](Self::len) does.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self.len().await? == 0)
    }

    /// A clone of every key and value, in no particular order. It conflicts with every change.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn entries(&self) -> Result<Vec<(K, V)>> {
        let Shared { index, length, fence } = &*self.shared;
        atomic(|| async {
            // Reading the length makes any later insert a conflict, though its key is not listed.
            let mut entries = Vec::with_capacity(length.get().await);
            for var in index.occupied() {
                let current = var.with(|state| state.current.clone()).await;
                entries
                    .extend(current.map(|current| (current.key().clone(), current.value.clone())));
            }
            fence.observe().await;
            Ok(entries)
        })
        .await
    }

    /// Reads the value of `key`, without cloning it.
    async fn find<Q>(&self, key: &Q) -> Result<Option<Arc<KeyedValue<K, V>>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let var = self.shared.index.variable(key);
        atomic(|| async {
            let current = var.with(|state| state.current.clone()).await;
            if current.is_none() {
                self.shared.fence.observe().await;
            }
            Ok(current)
        })
        .await
    }
}

impl<K: Hash + Eq, V> Clone for TMap<K, V> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone() }
    }
}

impl<K, V> Default for TMap<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Hash + Eq, V> fmt::Debug for TMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TMap").finish_non_exhaustive()
    }
}
