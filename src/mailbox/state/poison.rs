//! Finding the messages that keep crashing a supervised transactor.
//!
//! A cell that a failing block puts back is a suspect. If the transactor then crashes while the
//! cell is still queued, the crash is counted against it.

use std::collections::BTreeMap;

use super::life::Flag;
use super::queue::Queue;
use super::shared::Shared;
use crate::Error;
use crate::mailbox::cell::{Cell, Message, Pending};
use crate::txn::Deferred;

#[derive(Default)]
struct Suspect {
    crashes: u32,
    /// It has been put back since the last crash.
    is_fresh: bool,
}

pub(in crate::mailbox) struct Poison<M> {
    suspects: BTreeMap<u64, Suspect>,
    /// Pending one-way cells over the limit, which are dead letters only if their senders commit.
    condemned: BTreeMap<u64, (Cell<M>, Error)>,
}

impl<M> Default for Poison<M> {
    fn default() -> Self {
        Self { suspects: BTreeMap::new(), condemned: BTreeMap::new() }
    }
}

impl<M> Queue<M> {
    fn holds(&self, seq: u64) -> bool {
        self.stable.get(seq).is_some()
            || self.pending(seq).is_some()
            || self.tentative.as_ref().is_some_and(|lanes| lanes.taken.get(seq).is_some())
    }
}

impl<M: Message> Shared<M> {
    /// Notes that a block put the cell back because it failed.
    #[cold]
    pub(in crate::mailbox) fn suspect(&self, queue: &mut Queue<M>, seq: u64) {
        // Under `serve`, a failure crashes nobody.
        if !self.status.has(Flag::Supervised) || queue.has_server {
            return;
        }
        let mut poison = queue.tentative().poison.take().unwrap_or_default();
        poison.suspects.entry(seq).or_default().is_fresh = true;
        if poison.suspects.len() > 2 * (queue.len() + queue.tentative().taken.len()) {
            poison.suspects.retain(|&seq, _| queue.holds(seq));
        }
        queue.tentative().poison = Some(poison);
    }

    /// Disposes of the cell if it was condemned while its sender, now finished, was uncommitted.
    #[inline]
    pub(in crate::mailbox) fn settle_condemned(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        is_stable: bool,
        deferred: &mut Deferred,
    ) {
        let poison = queue.tentative.as_mut().and_then(|lanes| lanes.poison.as_mut());
        match poison.and_then(|poison| poison.condemned.remove(&seq)) {
            Some((cell, cause)) if is_stable => self.turn_away(cell, cause, deferred),
            Some(annihilated) => deferred.later(move || drop(annihilated)),
            None => {}
        }
    }

    /// Counts a crash against the suspects, and removes those that have caused `limit` of them.
    pub(in crate::mailbox) fn blame(&self, crash: &Error, limit: u32) {
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        let Some(mut poison) = queue.tentative.as_mut().and_then(|lanes| lanes.poison.take())
        else {
            return;
        };
        poison.suspects.retain(|&seq, _| queue.holds(seq));
        for (&seq, suspect) in &mut poison.suspects {
            if !std::mem::take(&mut suspect.is_fresh) {
                continue;
            }
            suspect.crashes = suspect.crashes.saturating_add(1);
            if suspect.crashes < limit {
                continue;
            }
            if let Some(cell) = queue.stable.remove(seq) {
                self.turn_away(cell, crash.clone(), &mut deferred);
            } else if let Some(Pending { cell, origin }) = queue.remove_pending(seq) {
                match origin.call {
                    Some(_) => self.turn_away(cell, crash.clone(), &mut deferred),
                    None => drop(poison.condemned.insert(seq, (cell, crash.clone()))),
                }
            }
        }
        queue.tentative().poison = Some(poison);
        queue.offer(&mut deferred.wakers);
    }
}
