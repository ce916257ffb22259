//! Finding the messages that keep crashing a supervised transactor.
//!
//! A cell that a failing block puts back is a suspect. If the transactor then crashes while the
//! cell is still queued, the crash is counted against it.

use super::lifecycle::Flag;
use super::queue::Queue;
use super::shared::Shared;
use crate::Error;
use crate::mailbox::cell::{Message, Pending};
use crate::txn::Deferred;

impl<M> Queue<M> {
    /// Whether the cell is queued or taken.
    fn holds(&self, seq: u64) -> bool {
        self.stable.get(seq).is_some()
            || self.pending(seq).is_some()
            || self.lanes.as_ref().is_some_and(|lanes| lanes.taken.get(seq).is_some())
    }
}

impl<M: Message> Shared<M> {
    /// Notes that a block put the cell back because the block failed.
    #[cold]
    pub(in crate::mailbox) fn mark_suspect(&self, queue: &mut Queue<M>, seq: u64) {
        // Under `serve`, a handler's failure does not crash the transactor.
        if !self.status.has(Flag::Supervised) || queue.has_server {
            return;
        }
        let mut poison = queue.lanes().poison.take().unwrap_or_default();
        poison.suspects.entry(seq).or_default().is_fresh = true;
        if poison.suspects.len() > 2 * (queue.len() + queue.lanes().taken.len()) {
            poison.suspects.retain(|&seq, _| queue.holds(seq));
        }
        queue.lanes().poison = Some(poison);
    }

    /// If the cell is quarantined, rejects it now that its sender has committed (`is_stable`), or
    /// drops it now that its sender has aborted.
    #[inline]
    pub(in crate::mailbox) fn resolve_quarantined(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        is_stable: bool,
        deferred: &mut Deferred,
    ) {
        let poison = queue.lanes.as_mut().and_then(|lanes| lanes.poison.as_mut());
        match poison.and_then(|poison| poison.quarantined.remove(&seq)) {
            Some((cell, cause)) if is_stable => self.reject(cell, cause, deferred),
            Some(annihilated) => deferred.later(move || drop(annihilated)),
            None => {}
        }
    }

    /// Counts a crash against the suspects, and removes those that have caused `limit` of them.
    pub(in crate::mailbox) fn record_crash(&self, crash: &Error, limit: u32) {
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        let Some(mut poison) = queue.lanes.as_mut().and_then(|lanes| lanes.poison.take()) else {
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
                self.reject(cell, crash.clone(), &mut deferred);
            } else if let Some(Pending { cell, origin }) = queue.remove_pending(seq) {
                match origin.call {
                    Some(_) => self.reject(cell, crash.clone(), &mut deferred),
                    None => drop(poison.quarantined.insert(seq, (cell, crash.clone()))),
                }
            }
        }
        queue.lanes().poison = Some(poison);
        queue.wake_waiters(&mut deferred.wakers);
    }
}
