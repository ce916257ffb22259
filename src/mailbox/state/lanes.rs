//! The part of a mailbox's state that exists only once a block or a server has needed it.

use std::collections::BTreeMap;
use std::sync::Weak;

use tokio::task;

use crate::Error;
use crate::mailbox::cell::{Cell, Pending, Taken};
use crate::txn::{Throttle, Txn};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;

/// The lanes and state that only blocks use. Boxed, so that an idle or plain mailbox stays small.
pub(in crate::mailbox) struct BlockLanes<M> {
    /// Pending one-way messages.
    pub(in crate::mailbox) one_ways: SeqMap<Pending<M>>,
    /// Pending requests, which a server handles inside the asker's block.
    pub(in crate::mailbox) asks: SeqMap<Pending<M>>,
    /// Cells that may yet be put back.
    pub(in crate::mailbox) taken: SeqMap<Taken<M>>,
    /// Requests that still wait to be sent, by attempt and sequence number. No receiver sees them.
    pub(in crate::mailbox) unsent: BTreeMap<(u64, u64), Pending<M>>,
    pub(in crate::mailbox) server: ServerState,
    /// A filter or stream has found a peek in progress, and must be woken when it ends.
    pub(super) is_peek_awaited: bool,
    /// The attempt that spawned the mailbox's transactor, which starts only if that commits.
    pub(in crate::mailbox) spawning_attempt: Option<u64>,
    /// Present once a failing block has put back a cell of a supervised transactor.
    pub(in crate::mailbox) poison: Option<Box<Poison<M>>>,
}

impl<M> BlockLanes<M> {
    #[cold]
    pub(super) fn boxed() -> Box<Self> {
        Box::new(Self {
            one_ways: SeqMap::default(),
            asks: SeqMap::default(),
            taken: SeqMap::default(),
            unsent: BTreeMap::new(),
            server: ServerState::default(),
            is_peek_awaited: false,
            spawning_attempt: None,
            poison: None,
        })
    }
}

/// A handler that is stopped at an `await`, and so keeps the server from other cells.
pub(in crate::mailbox) struct ParkedHandler {
    pub(in crate::mailbox) txn: Arc<Txn>,
    pub(in crate::mailbox) message_from: MessageFrom,
}

/// The sending task of the stable message that a handler has, or `None` if the handler has an ask.
type MessageFrom = Option<Option<task::Id>>;

/// The state of a server that its waiters need to see.
#[derive(Default)]
pub(in crate::mailbox) struct ServerState {
    pub(in crate::mailbox) parked: Option<ParkedHandler>,
    /// How many messages of a dropped server still wait for a store, which may yet refuse them.
    pub(in crate::mailbox) handover_guards: usize,
    /// The ask to serve first, and the sender of the message whose handler was aborted for it.
    pub(super) priority_ask: Option<(u64, MessageFrom)>,
    /// The last cell that has been served out of turn. Messages that have been put back lie up to
    /// there or at the front, so no search for them walks a long backlog.
    pub(super) furthest_job: u64,
    /// Limits how many blocks may ask at once, while their asks keep deadlocking.
    pub(super) throttle: Weak<Throttle>,
}

/// A cell that a failing block has put back.
#[derive(Default)]
pub(super) struct Suspect {
    /// How many crashes have been counted against the cell.
    pub(super) crashes: u32,
    /// The cell has been put back since the last crash.
    pub(super) is_fresh: bool,
}

/// The cells of one mailbox that may be crashing its transactor, by sequence number.
pub(in crate::mailbox) struct Poison<M> {
    pub(super) suspects: BTreeMap<u64, Suspect>,
    /// Pending one-way cells over the limit. They become dead letters only if their senders commit.
    pub(super) quarantined: BTreeMap<u64, (Cell<M>, Error)>,
}

impl<M> Default for Poison<M> {
    fn default() -> Self {
        Self { suspects: BTreeMap::new(), quarantined: BTreeMap::new() }
    }
}
