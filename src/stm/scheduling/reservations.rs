//! The blocks that have reserved a variable, each against the writers that are younger than itself.

use crate::txn::Txn;
use crate::txn::coverage::Way;
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;

/// By age, which a block keeps from one attempt to the next.
#[derive(Default)]
pub(in crate::stm) struct Reservations(SeqMap<Arc<Txn>>);

impl Reservations {
    #[inline]
    pub(in crate::stm) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(in crate::stm) fn contains(&self, txn: &Txn) -> bool {
        self.0.get(txn.age()).is_some()
    }

    /// Returns whether the block had no reservation before.
    pub(in crate::stm) fn insert(&mut self, txn: &Arc<Txn>) -> bool {
        let is_new = !self.contains(txn);
        if is_new {
            self.0.insert(txn.age(), txn.clone());
        }
        is_new
    }

    /// Puts `txn` in the place of its block's last attempt.
    pub(super) fn adopt(&mut self, txn: &Arc<Txn>) {
        self.0.get_mut(txn.age()).into_iter().for_each(|reserver| *reserver = txn.clone());
    }

    /// Returns whether the block of this age had a reservation.
    pub(super) fn remove(&mut self, age: u64) -> bool {
        self.0.remove(age).is_some()
    }

    /// The same for a reservation that is taken from a block against its will.
    pub(super) fn revoke(&mut self, txn: &Txn) -> bool {
        let had_one = self.remove(txn.age());
        Way::ReservationRevoked.note_if(had_one);
        had_one
    }

    pub(super) fn older_than(&self, age: u64) -> impl Iterator<Item = (u64, &Arc<Txn>)> {
        self.0.iter().take_while(move |(theirs, _)| *theirs < age)
    }

    /// Whether the oldest reserver waits for a partner, which the next reader may be.
    pub(super) fn oldest_listens(&self) -> bool {
        self.0.first().is_some_and(|(_, oldest)| oldest.contest_and_get_state().listens())
    }
}
