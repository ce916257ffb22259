//! The claims by which a block that has lost twice keeps younger writers off what it has read.
//!
//! A long block may have very many, so it does not take them off again. They lapse together, by a
//! flag in its descriptor, and are swept away by whoever next comes to the variable.

use super::state::State;
use super::value::Data;
use crate::sync::Arc;
use crate::txn::{Log, Txn};

impl<T: Data> State<T> {
    /// The transactions whose claims hold.
    pub(super) fn claims(&self) -> impl Iterator<Item = &Arc<Txn>> {
        let others = self.crowd.iter().flat_map(|crowd| &crowd.claims);
        self.claimant.iter().chain(others).filter(|claimant| claimant.is_claiming())
    }

    pub(super) fn is_claimed_against(&self, txn: &Txn) -> bool {
        self.claims().any(|claimant| claimant.id() != txn.id())
    }

    pub(super) fn sweep_claims(&mut self) {
        self.claimant.take_if(|claimant| !claimant.is_claiming());
        if let Some(crowd) = &mut self.crowd {
            crowd.claims.retain(|claimant| claimant.is_claiming());
        }
    }

    /// Claims the variable, unless another has.
    #[inline(never)]
    pub(super) fn try_claim(&mut self, log: &mut Log) -> bool {
        let is_alone = self.crowd.is_none() && !self.is_claimed_against(&log.txn);
        if is_alone {
            self.claim(log);
        }
        is_alone
    }

    pub(super) fn claim(&mut self, log: &mut Log) {
        log.txn.begin_claiming();
        self.sweep_claims();
        if self.claims().any(|claimant| claimant.id() == log.txn.id()) {
            return;
        }
        match self.claimant {
            None => self.claimant = Some(log.handle()),
            Some(_) => self.crowd().claims.push(log.handle()),
        }
    }
}
