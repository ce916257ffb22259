//! An interval tree: a treap by start, in which each node knows the greatest end beneath it.

use std::cmp::Ordering;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

/// Ranges that may overlap, each with an id of its own.
pub(super) struct Intervals<K> {
    root: Tree<K>,
    priorities: RandomState,
}

type Tree<K> = Option<Box<Node<K>>>;

struct Node<K> {
    range: Range<K>,
    id: usize,
    priority: u64,
    /// The greatest end in its subtree.
    reach: K,
    left: Tree<K>,
    right: Tree<K>,
}

impl<K> Default for Intervals<K> {
    fn default() -> Self {
        Self { root: None, priorities: RandomState::new() }
    }
}

impl<K: Ord + Clone> Intervals<K> {
    pub(super) fn insert(&mut self, range: Range<K>, id: usize) {
        let (before, after) = split(self.root.take(), (&range.start, id));
        let (priority, reach) = (self.priorities.hash_one(id), range.end.clone());
        let node = Box::new(Node { range, id, priority, reach, left: None, right: None });
        self.root = merge(merge(before, Some(node)), after);
    }

    pub(super) fn remove(&mut self, start: &K, id: usize) {
        remove(&mut self.root, (start, id));
    }

    /// Gives `found` the id of each range that contains `key`.
    pub(super) fn containing(&self, key: &K, found: &mut impl FnMut(usize)) {
        search(&self.root, key, found);
    }
}

impl<K: Ord + Clone> Node<K> {
    fn order(&self) -> (&K, usize) {
        (&self.range.start, self.id)
    }

    fn update_reach(&mut self) {
        let beneath = self.left.iter().chain(&self.right).map(|child| &child.reach);
        let reach = beneath.fold(&self.range.end, Ord::max);
        if *reach != self.reach {
            self.reach = reach.clone();
        }
    }
}

fn search<K: Ord>(tree: &Tree<K>, key: &K, found: &mut impl FnMut(usize)) {
    let Some(node) = tree.as_ref().filter(|node| *key < node.reach) else {
        return;
    };
    search(&node.left, key, found);
    if node.range.start <= *key {
        if *key < node.range.end {
            found(node.id);
        }
        search(&node.right, key, found);
    }
}

/// The nodes before `at`, and the rest.
fn split<K: Ord + Clone>(tree: Tree<K>, at: (&K, usize)) -> (Tree<K>, Tree<K>) {
    let Some(mut node) = tree else {
        return (None, None);
    };
    if node.order() < at {
        let (before, rest) = split(node.right.take(), at);
        node.right = before;
        node.update_reach();
        (Some(node), rest)
    } else {
        let (before, rest) = split(node.left.take(), at);
        node.left = rest;
        node.update_reach();
        (before, Some(node))
    }
}

/// All of `first` comes before all of `second`.
fn merge<K: Ord + Clone>(first: Tree<K>, second: Tree<K>) -> Tree<K> {
    let mut top = match (first, second) {
        (None, only) | (only, None) => return only,
        (Some(mut first), Some(second)) if first.priority > second.priority => {
            first.right = merge(first.right.take(), Some(second));
            first
        }
        (first, Some(mut second)) => {
            second.left = merge(first, second.left.take());
            second
        }
    };
    top.update_reach();
    Some(top)
}

fn remove<K: Ord + Clone>(tree: &mut Tree<K>, at: (&K, usize)) {
    let Some(node) = tree else {
        return;
    };
    match at.cmp(&node.order()) {
        Ordering::Less => remove(&mut node.left, at),
        Ordering::Greater => remove(&mut node.right, at),
        Ordering::Equal => return *tree = merge(node.left.take(), node.right.take()),
    }
    node.update_reach();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_search_of_all_ranges_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut all) = (Intervals::default(), slab::Slab::<Range<u8>>::new());
        for _ in 0..5000 {
            if let Some(range) = all.try_remove(random.usize(..100)) {
                tree.remove(&range.start, all.vacant_key());
            } else {
                let start = random.u8(..200);
                let range = start..start + random.u8(..50);
                tree.insert(range.clone(), all.insert(range));
            }
            let (key, mut found) = (random.u8(..), Vec::new());
            tree.containing(&key, &mut |id| found.push(id));
            found.sort_unstable();
            let expected = all.iter().filter(|(_, range)| range.contains(&key));
            assert_eq!(found, Vec::from_iter(expected.map(|(id, _)| id)));
        }
    }
}
