//! A queue keyed by sequence number, so that an entry can leave and come back to its old position.

use std::collections::BTreeMap;

use crate::util::in_place::PushInPlace;

/// A map that has emptied gives up any capacity beyond this.
const KEPT_CAPACITY: usize = 4096;
/// How many entries an insert may shift, and how many empty slots never cause a compaction.
const SPARE_SLOTS: usize = 8;

/// An ordered map that is as cheap as a `VecDeque` when used as a queue, and logarithmic otherwise.
pub(crate) struct SeqMap<T> {
    /// From `head` on, the sorted *run*. It has holes where entries left from the middle, but none
    /// at either end. The slots before `head` are empty.
    slots: Vec<(u64, Option<T>)>,
    /// The index of the run's first slot.
    head: usize,
    /// Absent while the run has no holes and holds every entry.
    out_of_order: Option<Box<OutOfOrder<T>>>,
}

/// The extra state of a map that has been used out of order.
struct OutOfOrder<T> {
    /// How many slots of the run are empty.
    holes: usize,
    /// Entries that were inserted far from both ends of the run, where it had no hole for them.
    overflow: BTreeMap<u64, T>,
}

impl<T> OutOfOrder<T> {
    /// The earlier of the first overflow entry and `in_run`.
    #[inline(never)]
    fn first_or<'a>(&'a self, in_run: Option<(u64, &'a T)>) -> Option<(u64, &'a T)> {
        let in_overflow = self.overflow.first_key_value().map(|(seq, value)| (*seq, value));
        in_overflow.filter(|(seq, _)| in_run.is_none_or(|(first, _)| *seq < first)).or(in_run)
    }
}

impl<T> Default for SeqMap<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), head: 0, out_of_order: None }
    }
}

impl<T> SeqMap<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        let run = self.slots.len() - self.head;
        self.out_of_order
            .as_ref()
            .map_or(run, |out_of_order| run - out_of_order.holes + out_of_order.overflow.len())
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty() && self.out_of_order.is_none()
    }

    /// Appends an entry. `seq` must be higher than any in the map.
    #[inline(always)]
    pub(crate) fn push(&mut self, seq: u64, value: T) {
        debug_assert!(self.slots.last().is_none_or(|(last, _)| *last < seq));
        self.slots.push_in_place((seq, Some(value)));
    }

    /// Adds an entry at any position. `seq` must not be in the map.
    #[inline(always)]
    pub(crate) fn insert(&mut self, seq: u64, value: T) {
        if self.slots.last().is_none_or(|(last, _)| *last < seq) {
            self.push(seq, value);
        } else {
            // Moved into a tuple, so that only this branch needs it on the stack.
            self.insert_early((seq, value));
        }
    }

    /// Inserts before the last entry: into a free slot, by a short shift, or into the overflow.
    #[inline(never)]
    fn insert_early(&mut self, (seq, value): (u64, T)) {
        match self.position(seq) {
            Err(at) if at == self.head && at > 0 => {
                self.head -= 1;
                self.slots[self.head] = (seq, Some(value));
            }
            Ok(hole) => {
                self.slots[hole].1 = Some(value);
                self.out_of_order().holes -= 1;
            }
            Err(at) if self.slots.len() - at <= SPARE_SLOTS => {
                self.slots.insert(at, (seq, Some(value)))
            }
            Err(at) if self.head > 0 && at - self.head <= SPARE_SLOTS => {
                self.head -= 1;
                self.slots[self.head] = (seq, Some(value));
                self.slots[self.head..at].rotate_left(1);
            }
            Err(_) => drop(self.out_of_order().overflow.insert(seq, value)),
        }
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, &T)> {
        let in_run =
            self.slots.get(self.head).and_then(|(seq, value)| Some((*seq, value.as_ref()?)));
        match &self.out_of_order {
            None => in_run,
            Some(out_of_order) => out_of_order.first_or(in_run),
        }
    }

    /// The first entry numbered `from` or later.
    #[inline]
    pub(crate) fn first_from(&self, from: u64) -> Option<(u64, &T)> {
        match self.first()? {
            (first, _) if first < from => self.search_from(from),
            first => Some(first),
        }
    }

    #[inline(never)]
    fn search_from(&self, from: u64) -> Option<(u64, &T)> {
        let (Ok(start) | Err(start)) = self.position(from);
        let mut rest = self.slots[start..].iter();
        let in_run = rest.find_map(|(seq, value)| Some((*seq, value.as_ref()?)));
        let in_overflow = self.out_of_order.as_ref().and_then(|out_of_order| {
            let (seq, value) = out_of_order.overflow.range(from..).next()?;
            Some((*seq, value))
        });
        in_run.into_iter().chain(in_overflow).min_by_key(|(seq, _)| *seq)
    }

    #[inline(always)]
    pub(crate) fn pop_first(&mut self) -> Option<T> {
        let (seq, _) = self.first()?;
        self.remove(seq)
    }

    #[inline]
    pub(crate) fn get(&self, seq: u64) -> Option<&T> {
        match self.position(seq) {
            Ok(at) => self.slots[at].1.as_ref(),
            Err(_) => self.out_of_order.as_ref()?.overflow.get(&seq),
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, seq: u64) -> Option<&mut T> {
        match self.position(seq) {
            Ok(at) => self.slots[at].1.as_mut(),
            Err(_) => self.out_of_order.as_mut()?.overflow.get_mut(&seq),
        }
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, seq: u64) -> Option<T> {
        let is_plain = self.out_of_order.is_none() && self.slots.capacity() <= KEPT_CAPACITY;
        match &mut self.slots[..] {
            [] if is_plain => None,
            [(only, _)] if is_plain && *only == seq => self.slots.pop()?.1,
            // Returned in a tuple, so that the other arms need not put their results on the stack.
            _ => Some(self.remove_anywhere(seq)?.0),
        }
    }

    #[inline(never)]
    fn remove_anywhere(&mut self, seq: u64) -> Option<(T,)> {
        let value = match self.position(seq) {
            Ok(at) => {
                let value = self.slots[at].1.take()?;
                match at {
                    _ if at == self.head => self.head += 1,
                    _ if at + 1 == self.slots.len() => drop(self.slots.pop()),
                    _ => self.out_of_order().holes += 1,
                }
                value
            }
            Err(_) => self.out_of_order.as_mut()?.overflow.remove(&seq)?,
        };
        self.compact();
        Some((value,))
    }

    /// Every entry, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        let run = self.slots[self.head..].iter();
        let mut run = run.filter_map(|(seq, value)| Some((*seq, value.as_ref()?))).peekable();
        let overflow = self.out_of_order.iter().flat_map(|out_of_order| &out_of_order.overflow);
        let mut overflow = overflow.map(|(seq, value)| (*seq, value)).peekable();
        std::iter::from_fn(move || match (run.peek(), overflow.peek()) {
            (Some((next, _)), Some((in_overflow, _))) if in_overflow < next => overflow.next(),
            (Some(_), _) => run.next(),
            (None, _) => overflow.next(),
        })
    }

    /// Every entry of a map that has only ever been added to by `push`, in order.
    #[inline]
    pub(crate) fn pushed(&self) -> impl Iterator<Item = (u64, &T)> + Clone {
        debug_assert!(
            self.out_of_order.as_ref().is_none_or(|out_of_order| out_of_order.overflow.is_empty())
        );
        self.slots[self.head..].iter().filter_map(|(seq, value)| Some((*seq, value.as_ref()?)))
    }

    /// Every entry, in order.
    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, value)| value)
    }

    /// Every entry, in no particular order.
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let overflow = self.out_of_order.iter_mut().flat_map(|d| d.overflow.values_mut());
        self.slots[self.head..].iter_mut().filter_map(|entry| entry.1.as_mut()).chain(overflow)
    }

    /// Takes every entry out, in order if the map has only ever been added to by `push`.
    pub(crate) fn drain(&mut self, mut each: impl FnMut(T)) {
        self.head = 0;
        self.slots.drain(..).filter_map(|entry| entry.1).for_each(&mut each);
        if let Some(out_of_order) = self.out_of_order.take() {
            out_of_order.overflow.into_values().for_each(each);
        }
        self.slots.shrink_to(KEPT_CAPACITY);
    }

    /// The slot numbered `seq`, or else where in the run it would go, as `binary_search` gives
    /// them.
    #[inline]
    fn position(&self, seq: u64) -> Result<usize, usize> {
        match self.slots.get(self.head) {
            Some((first, _)) if *first == seq => Ok(self.head),
            Some(_) if self.slots.last().is_some_and(|(last, _)| *last < seq) => {
                Err(self.slots.len())
            }
            Some((first, _)) if *first < seq => self.search(seq),
            _ => Err(self.head),
        }
    }

    fn search(&self, seq: u64) -> Result<usize, usize> {
        let found = self.slots[self.head..].binary_search_by_key(&seq, |entry| entry.0);
        found.map(|at| self.head + at).map_err(|at| self.head + at)
    }

    fn out_of_order(&mut self) -> &mut OutOfOrder<T> {
        self.out_of_order
            .get_or_insert_with(|| Box::new(OutOfOrder { holes: 0, overflow: BTreeMap::new() }))
    }

    /// Trims holes off the ends, and drops the empty slots once they outnumber the entries.
    #[inline]
    fn compact(&mut self) {
        let mut holes = self.out_of_order.as_ref().map_or(0, |out_of_order| out_of_order.holes);
        while holes > 0 && self.slots[self.head].1.is_none() {
            (self.head, holes) = (self.head + 1, holes - 1);
        }
        while holes > 0 && self.slots.pop_if(|entry| entry.1.is_none()).is_some() {
            holes -= 1;
        }
        if self.head == self.slots.len() || self.head + holes > self.slots.len() / 2 + SPARE_SLOTS {
            self.slots.retain(|entry| entry.1.is_some());
            self.slots.shrink_to(KEPT_CAPACITY.max(self.slots.len() * 4));
            (self.head, holes) = (0, 0);
        }
        if let Some(out_of_order) = &mut self.out_of_order {
            out_of_order.holes = holes;
            self.out_of_order
                .take_if(|out_of_order| holes == 0 && out_of_order.overflow.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree_map_on_random_use() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (SeqMap::default(), BTreeMap::new());
            for step in 0..400 {
                let seq = random.u64(..40);
                match random.u8(..5) {
                    0 => assert_eq!(map.pop_first(), model.pop_first().map(|(_, value)| value)),
                    1 | 2 => assert_eq!(map.remove(seq), model.remove(&seq)),
                    _ if model.contains_key(&seq) => {}
                    _ => {
                        map.insert(seq, step);
                        model.insert(seq, step);
                    }
                }
                let from_seq = model.range(seq..).next().map(|(seq, value)| (*seq, value));
                assert_eq!(map.first_from(seq), from_seq);
                assert_eq!(map.get(seq), model.get(&seq));
                assert_eq!(map.get_mut(seq), model.get_mut(&seq));
                assert_eq!(map.len(), model.len());
                assert!(map.iter().eq(model.iter().map(|(seq, value)| (*seq, value))));
            }
        }
    }
}
