//! A persistent queue: clones share their items, so keeping an old version for a rollback is cheap.
//!
//! The queue is a row of complete binary trees, like the digits of its length. No step costs more
//! than the logarithm of that length, however often a rollback makes a block repeat it.

use std::sync::Arc;

use smallvec::SmallVec;

/// The trees, oldest first, each with its height.
pub(super) struct PersistentQueue<T>(SmallVec<[(u8, Tree<T>); 2]>);

/// A complete binary tree with the items at its leaves.
#[derive(Clone)]
enum Tree<T> {
    Item(Arc<T>),
    /// The older half, and the newer.
    Halves(Arc<(Self, Self)>),
}

/// Faster than `SmallVec::clone` in the usual case of at most one tree.
impl<T: Clone> Clone for PersistentQueue<T> {
    fn clone(&self) -> Self {
        let mut trees = SmallVec::new();
        self.0.iter().for_each(|tree| trees.push(tree.clone()));
        Self(trees)
    }
}

impl<T> Default for PersistentQueue<T> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<T: Clone> PersistentQueue<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Appends an item, merging trees of equal height as a binary counter carries.
    pub(super) fn push(&mut self, item: Arc<T>) {
        let (mut height, mut tree) = (0, Tree::Item(item));
        while self.0.last().is_some_and(|(last, _)| *last == height)
            && let Some((_, older)) = self.0.pop()
        {
            (height, tree) = (height + 1, Tree::Halves(Arc::new((older, tree))));
        }
        self.0.push((height, tree));
    }

    /// Takes the oldest item, and splits the rest of its tree.
    pub(super) fn pop(&mut self) -> Option<Arc<T>> {
        let (mut height, mut tree) = (!self.is_empty()).then(|| self.0.remove(0))?;
        loop {
            let (older, newer) = match tree {
                Tree::Item(item) => return Some(item),
                Tree::Halves(halves) => Arc::unwrap_or_clone(halves),
            };
            (height, tree) = (height - 1, older);
            self.0.insert(0, (height, newer));
        }
    }
}
