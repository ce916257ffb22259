//! A queue whose entries keep their sequence numbers, so that one can leave and come back.

use std::collections::{BTreeMap, VecDeque};

/// An empty map gives up any capacity beyond this.
const KEPT_CAPACITY: usize = 4096;

/// An ordered map that is as cheap as a `VecDeque` when used as a queue, and logarithmic otherwise.
pub(crate) struct SeqMap<T> {
    /// Ascending, with holes where entries left from the middle, but never one at either end.
    run: VecDeque<(u64, Option<T>)>,
    disorder: Option<Box<Disorder<T>>>,
}

/// What only a map that was used out of order needs.
struct Disorder<T> {
    holes: usize,
    /// Entries that belong in the middle of the run, where it has no hole for them.
    strays: BTreeMap<u64, T>,
}

impl<T> Default for SeqMap<T> {
    fn default() -> Self {
        Self { run: VecDeque::new(), disorder: None }
    }
}

impl<T> SeqMap<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        match &self.disorder {
            None => self.run.len(),
            Some(disorder) => self.run.len() - disorder.holes + disorder.strays.len(),
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.run.is_empty() && self.disorder.is_none()
    }

    /// `seq` must not be in the map.
    #[inline]
    pub(crate) fn insert(&mut self, seq: u64, value: T) {
        if self.run.back().is_none_or(|(last, _)| *last < seq) {
            self.run.push_back((seq, Some(value)));
        } else {
            self.insert_early(seq, value);
        }
    }

    #[inline(never)]
    fn insert_early(&mut self, seq: u64, value: T) {
        match self.position(seq) {
            Err(0) => self.run.push_front((seq, Some(value))),
            Ok(hole) => {
                self.run[hole].1 = Some(value);
                self.disorder().holes -= 1;
            }
            Err(_) => drop(self.disorder().strays.insert(seq, value)),
        }
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, &T)> {
        if self.disorder.is_some() {
            return self.search_from(0);
        }
        let (seq, value) = self.run.front()?;
        Some((*seq, value.as_ref()?))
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
        let mut rest = self.run.range(start..);
        let in_run = rest.find_map(|(seq, value)| Some((*seq, value.as_ref()?)));
        let stray = self.disorder.as_ref().and_then(|disorder| {
            let (seq, value) = disorder.strays.range(from..).next()?;
            Some((*seq, value))
        });
        in_run.into_iter().chain(stray).min_by_key(|(seq, _)| *seq)
    }

    #[inline]
    pub(crate) fn pop_first(&mut self) -> Option<(u64, T)> {
        if self.is_plain() {
            let (seq, value) = self.run.pop_front()?;
            return Some((seq, value?));
        }
        let (seq, _) = self.first()?;
        Some((seq, self.remove(seq)?))
    }

    #[inline]
    pub(crate) fn get(&self, seq: u64) -> Option<&T> {
        let in_run = self.position(seq).ok().and_then(|at| self.run[at].1.as_ref());
        in_run.or_else(|| self.disorder.as_ref()?.strays.get(&seq))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, seq: u64) -> Option<&mut T> {
        let in_run = self.position(seq).ok().and_then(|at| self.run[at].1.as_mut());
        in_run.or_else(|| self.disorder.as_mut()?.strays.get_mut(&seq))
    }

    #[inline]
    pub(crate) fn remove(&mut self, seq: u64) -> Option<T> {
        if self.is_plain() && self.run.front()?.0 == seq {
            return self.run.pop_front()?.1;
        }
        self.remove_anywhere(seq)
    }

    /// Whether taking from the front leaves nothing to tidy.
    #[inline]
    fn is_plain(&self) -> bool {
        self.disorder.is_none() && self.run.capacity() <= KEPT_CAPACITY
    }

    #[inline(never)]
    fn remove_anywhere(&mut self, seq: u64) -> Option<T> {
        let value = match self.position(seq) {
            Ok(0) => self.run.pop_front()?.1,
            Ok(at) if at + 1 == self.run.len() => self.run.pop_back()?.1,
            Ok(at) => self.run[at].1.take().inspect(|_| self.disorder().holes += 1),
            Err(_) => self.disorder.as_mut()?.strays.remove(&seq),
        };
        self.tidy();
        value
    }

    /// Every entry, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        let run = self.run.iter();
        let mut run = run.filter_map(|(seq, value)| Some((*seq, value.as_ref()?))).peekable();
        let strays = self.disorder.iter().flat_map(|disorder| &disorder.strays);
        let mut strays = strays.map(|(seq, value)| (*seq, value)).peekable();
        std::iter::from_fn(move || match (run.peek(), strays.peek()) {
            (Some((next, _)), Some((stray, _))) if stray < next => strays.next(),
            (Some(_), _) => run.next(),
            (None, _) => strays.next(),
        })
    }

    /// Every entry; in order only if they were inserted in order.
    #[inline]
    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        let strays = self.disorder.as_ref().filter(|disorder| !disorder.strays.is_empty());
        let mut strays = strays.map(|disorder| disorder.strays.values());
        let mut run = self.run.iter();
        std::iter::from_fn(move || {
            run.find_map(|entry| entry.1.as_ref()).or_else(|| strays.as_mut()?.next())
        })
    }

    /// Every entry, in no particular order.
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let strays = self.disorder.iter_mut().flat_map(|d| d.strays.values_mut());
        self.run.iter_mut().filter_map(|entry| entry.1.as_mut()).chain(strays)
    }

    /// Takes every entry out, in order.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| Some(self.pop_first()?.1))
    }

    #[inline]
    fn position(&self, seq: u64) -> Result<usize, usize> {
        match self.run.front() {
            Some((first, _)) if *first == seq => Ok(0),
            Some((first, _)) if *first < seq => {
                self.run.binary_search_by_key(&seq, |entry| entry.0)
            }
            _ => Err(0),
        }
    }

    fn disorder(&mut self) -> &mut Disorder<T> {
        self.disorder
            .get_or_insert_with(|| Box::new(Disorder { holes: 0, strays: BTreeMap::new() }))
    }

    /// Trims holes off the ends, and closes the others once they outnumber the entries.
    fn tidy(&mut self) {
        if let Some(disorder) = &mut self.disorder {
            while self.run.pop_front_if(|entry| entry.1.is_none()).is_some()
                || self.run.pop_back_if(|entry| entry.1.is_none()).is_some()
            {
                disorder.holes -= 1;
            }
            if disorder.holes > self.run.len() / 2 {
                self.run.retain(|entry| entry.1.is_some());
                disorder.holes = 0;
            }
            if disorder.holes == 0 && disorder.strays.is_empty() {
                self.disorder = None;
            }
        }
        if self.run.is_empty() {
            self.run.shrink_to(KEPT_CAPACITY);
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
                    0 => assert_eq!(map.pop_first(), model.pop_first()),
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
