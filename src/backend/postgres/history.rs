//! Where this process stands in the commit log, and which entries its reads have met.
//!
//! A failover or restore can take entries away, and a connection can stay with an old primary. So
//! each read also gets the last entry of its snapshot. A read that is behind this process is made
//! again. The entry of any other is a *witness*, which the writer's next round trip looks for in the
//! primary's log. If one is missing, all that the process has cached is dropped.

use std::collections::HashSet;

use parking_lot::Mutex;
use tokio_postgres::Row;

use super::values::field;
use crate::{Error, Result};

/// One entry of the log.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Position {
    pub(super) number: i64,
    /// Random, so two logs that share an entry share all those before it.
    pub(super) mark: i64,
}

impl Position {
    /// From the column `first`, and the next.
    pub(super) fn of(row: &Row, first: usize) -> Result<Self> {
        Ok(Self { number: field(row, first)?, mark: field(row, first + 1)? })
    }
}

pub(super) struct KnownHistory(Mutex<State>);

struct State {
    /// The writer has been told of all entries up to this one.
    position: Position,
    /// Whether the synchronous standbys, if there are any, are known to have it.
    is_confirmed: bool,
    witnesses: HashSet<Position>,
}

impl KnownHistory {
    pub(super) fn new(position: Position) -> Self {
        Self(Mutex::new(State { position, is_confirmed: false, witnesses: HashSet::new() }))
    }

    pub(super) fn position(&self) -> Position {
        self.0.lock().position
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.0.lock().is_confirmed
    }

    /// Call it before the rows of a read are used. `began_at` was the position when that was sent.
    pub(super) fn check_read(&self, began_at: Position, snapshot: Position) -> Result<()> {
        if snapshot.number < began_at.number {
            return Err(Error::unavailable("the server lacks commits that this process has seen"));
        }
        if snapshot != began_at {
            self.0.lock().witnesses.insert(snapshot);
        }
        Ok(())
    }

    /// The entries that the log must have: the position, and then the witnesses.
    pub(super) fn seen(&self) -> Vec<Position> {
        let State { position, witnesses, .. } = &mut *self.0.lock();
        witnesses.remove(position);
        std::iter::once(&*position).chain(&*witnesses).copied().collect()
    }

    /// The server has looked for `seen`, and told of all entries up to `position`.
    pub(super) fn advance(&self, seen: &[Position], position: Position, is_confirmed: bool) {
        let mut state = self.0.lock();
        seen.iter().for_each(|witness| _ = state.witnesses.remove(witness));
        state.is_confirmed = is_confirmed || state.is_confirmed && state.position == position;
        state.position = position;
    }
}
