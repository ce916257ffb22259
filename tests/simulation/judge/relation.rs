//! A relation on a few transactions, as a matrix of bits.

#[derive(Clone)]
pub struct Relation(Vec<u128>);

impl Relation {
    pub fn new(size: usize) -> Self {
        assert!(size <= 128, "too many transactions for the judge");
        Self(vec![0; size])
    }

    /// Ignores a pair of one transaction with itself.
    pub fn add(&mut self, from: usize, to: usize) {
        if from != to {
            self.0[from] |= 1 << to;
        }
    }

    pub fn has(&self, from: usize, to: usize) -> bool {
        self.0[from] >> to & 1 == 1
    }

    pub fn mutual(&self, a: usize, b: usize) -> bool {
        self.has(a, b) && self.has(b, a)
    }

    pub fn union(mut self, other: &Self) -> Self {
        for (row, other) in self.0.iter_mut().zip(&other.0) {
            *row |= other;
        }
        self
    }

    /// The transitive closure.
    pub fn closed(self) -> Self {
        self.closed_via(|_| true)
    }

    /// Adds the paths whose inner transactions all `count`.
    pub fn closed_via(mut self, count: impl Fn(usize) -> bool) -> Self {
        for via in (0..self.0.len()).filter(|&via| count(via)) {
            let onward = self.0[via];
            for row in self.0.iter_mut().filter(|row| **row >> via & 1 == 1) {
                *row |= onward;
            }
        }
        self
    }

    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let size = self.0.len();
        (0..size)
            .flat_map(move |from| (0..size).map(move |to| (from, to)))
            .filter(|&(from, to)| from != to && self.has(from, to))
    }
}
