//! The blocks that have reserved a variable.

use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::coverage::Way;
use crate::txn::{Deferred, Graph, Phase, Release, Txn, TxnKind, TxnLog, Use, VersionId};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Against younger writers.
    Shared,
    /// Against everyone.
    Exclusive,
}

struct Reservation {
    txn: Arc<Txn>,
    /// What was committed when it was made, if it is exclusive.
    rank: VersionId,
}

/// For each mode, by age.
#[derive(Default)]
pub(super) struct Reservations([SeqMap<Reservation>; 2]);

impl Reservations {
    pub(super) fn shared_by(reserver: Option<Arc<Txn>>) -> Self {
        let mut reservations = Self::default();
        reserver.inspect(|txn| _ = reservations.insert(txn, Mode::Shared, VersionId::default()));
        reservations
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(SeqMap::is_empty)
    }

    #[inline]
    pub(super) fn has_exclusive(&self) -> bool {
        !self.0[Mode::Exclusive as usize].is_empty()
    }

    #[inline]
    pub(super) fn exclusive_holder(&self) -> Option<&Arc<Txn>> {
        Some(&self.0[Mode::Exclusive as usize].first()?.1.txn)
    }

    #[inline]
    pub(super) fn mode_of(&self, age: u64) -> Option<Mode> {
        [Mode::Exclusive, Mode::Shared]
            .into_iter()
            .find(|&mode| self.0[mode as usize].get(age).is_some())
    }

    /// Returns whether the block had none before.
    pub(super) fn insert(&mut self, txn: &Arc<Txn>, mode: Mode, rank: VersionId) -> bool {
        let (age, known) = (txn.age(), self.mode_of(txn.age()));
        if known != Some(Mode::Exclusive) && known != Some(mode) {
            self.0[Mode::Shared as usize].remove(age);
            self.0[mode as usize].insert(age, Reservation { txn: txn.clone(), rank });
        }
        known.is_none()
    }

    pub(super) fn adopt(&mut self, txn: &Arc<Txn>) {
        for reservation in self.0.iter_mut().filter_map(|list| list.get_mut(txn.age())) {
            reservation.txn = txn.clone();
        }
    }

    /// Takes the reservation of `txn` away. Returns whether it had one.
    pub(super) fn revoke(&mut self, txn: &Txn) -> bool {
        let had_one = self.remove(txn.age()).is_some();
        Way::ReservationRevoked.note_if(had_one);
        had_one
    }

    fn remove(&mut self, age: u64) -> Option<(Mode, Reservation)> {
        let mode = self.mode_of(age)?;
        Some((mode, self.0[mode as usize].remove(age)?))
    }

    /// Those that conflict with `intent`, less the shared ones from `age` on.
    fn against(&self, intent: Use, age: u64) -> impl Iterator<Item = (u64, &Reservation)> {
        let [shared, exclusive] = &self.0;
        let is_older = move |(theirs, _): &(u64, _)| *theirs < age;
        let shared = (intent == Use::Write && !shared.is_empty())
            .then(|| shared.iter().take_while(is_older));
        exclusive.iter().chain(shared.into_iter().flatten())
    }

    /// Whether any may keep a block of this age from the variable.
    #[inline]
    pub(super) fn may_bind(&self, age: u64, intent: Use) -> bool {
        let [shared, exclusive] = &self.0;
        exclusive.first().is_some_and(|(first, _)| first != age || exclusive.len() > 1)
            || intent == Use::Write && shared.first().is_some_and(|(first, _)| first < age)
    }

    /// Makes the exclusive reservation a shared one, if there is one and `chosen` accepts its holder.
    #[inline]
    pub(super) fn share_if(&mut self, chosen: impl Fn(&Txn) -> bool) -> bool {
        let [shared, exclusive] = &mut self.0;
        let age =
            exclusive.iter().find(|(_, reservation)| chosen(&reservation.txn)).map(|(age, _)| age);
        let removed = age.and_then(|age| Some((age, exclusive.remove(age)?)));
        Way::ReservationShared.note_if(removed.is_some());
        removed.map(|(age, reservation)| shared.insert(age, reservation)).is_some()
    }

    /// Whether a reader waits for a partner, which the next reader may be.
    pub(super) fn has_listening_reader(&self) -> bool {
        self.0[Mode::Shared as usize]
            .first()
            .is_some_and(|(_, first)| first.txn.contest().listens())
    }
}

impl<T: Data> Var<T> {
    /// The blocks whose reservations keep `txn` from the variable. Without the graph, it has no links.
    pub(super) fn reservers<'a>(
        &'a self,
        state: &'a State<T>,
        txn: &'a Txn,
        intent: Use,
        graph: Option<&'a Graph>,
    ) -> impl Iterator<Item = &'a Arc<Txn>> {
        let age = txn.known_age().unwrap_or(u64::MAX);
        let graph = graph.filter(|graph| graph.has_links(txn));
        let reservations = state.contention.as_ref().map(|contention| &contention.reservations);
        let reservations = reservations.filter(|all| graph.is_some() || all.may_bind(age, intent));
        let binds =
            move |&(theirs, Reservation { txn: holder, .. }): &(u64, &Reservation)| match graph {
                _ if theirs == age || holder.phase() == Phase::Committed => false,
                // A dependent gives way whatever its age, for as long as the holder can go on alone.
                Some(graph) if graph.are_linked(holder, txn) => {
                    holder.phase() == Phase::Running
                        && graph.depends_one_way(txn, holder)
                        && !holder.contest().listens()
                }
                _ if theirs > age
                    && reservations.and_then(|all| all.mode_of(theirs)) == Some(Mode::Shared) =>
                {
                    false
                }
                // On a chain, whoever comes may be the partner that the holder waits for.
                _ => !(self.is_chained() && holder.contest().listens()),
            };
        let limit = if graph.is_some() { u64::MAX } else { age };
        let candidates = reservations.into_iter().flat_map(move |all| all.against(intent, limit));
        candidates.filter(binds).map(|(_, reservation)| &reservation.txn)
    }

    pub(super) fn end_reservation(&self, release: Release, deferred: &mut Deferred) {
        let mut state = self.edit();
        if let Some(until) = release.left_to_writers_until {
            state.left_to_writers_until = until;
        }
        state.sole_reserver.take_if(|reserver| reserver.known_age() == Some(release.age));
        let Some(contention) = &mut state.contention else {
            return;
        };
        contention.sleepers.iter_mut().for_each(|sleepers| sleepers.hang_up(release.age));
        if let Some((mode, ended)) = contention.reservations.remove(release.age) {
            if release.slow {
                contention.queue.close();
            }
            let only_read = ended.rank == self.rank() && !ended.txn.is_aborted();
            if mode == Mode::Exclusive && (only_read || contention.queue.is_empty()) {
                state.readers_queue = false;
            }
            self.wake_next(&mut state, &mut deferred.wakers);
        }
        self.call_sleeper(state, deferred);
    }
}

impl<T: Data> State<T> {
    /// What a block reserves as it reads the variable.
    pub(super) fn reservation_for_read(&self, log: &TxnLog) -> Option<Mode> {
        let queues = self.queues_reader(log);
        if log.kind != TxnKind::Block || !queues && !log.history.has_priority() {
            return None;
        }
        let shares = !queues || self.has_listening_reader();
        Some(if shares { Mode::Shared } else { Mode::Exclusive })
    }

    /// A throttle keeps readers apart at less cost.
    #[inline(always)]
    pub(super) fn queues_reader(&self, log: &TxnLog) -> bool {
        self.readers_queue && !log.has_passed_throttle()
    }

    pub(super) fn has_listening_reader(&self) -> bool {
        self.contention.as_ref().is_some_and(|c| c.reservations.has_listening_reader())
    }
}
