//! What a block can do to a store's tables.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;

use super::{Index, Row, RowKey, Statement, Table, Value};

/// What a write is taken to need besides its texts.
const OVERHEAD_BYTES: usize = 64;

pub(crate) enum Write {
    /// Inserts the row, or replaces the one of this key.
    Put(RowKey, Row),
    /// The same, but the time in the column of this name counts from when it is written.
    PutDelayed(RowKey, Row, &'static str),
    /// Inserts the row, with the next number in its serial or ordinal column. Numbers rise in the
    /// order of commits.
    Append(&'static Table, Row),
    Delete(RowKey),
    DeleteRange(Box<Range>),
    /// Has other processes take this key for changed. This process has seen to its own cache.
    Touch(RowKey),
    /// Has every process take this key for changed, this one included.
    Invalidate(RowKey),
    /// Runs after the batch's rows have been written.
    Execute(Arc<Statement>),
    /// Changes nothing, but waits for the blocks that are ahead.
    Barrier,
}

/// The rows that have `fixed` in an index's fixed columns, and lie between two values of its
/// ordered ones. Both ends are included.
#[derive(Clone)]
pub(crate) struct Range {
    pub(crate) index: &'static Index,
    pub(crate) fixed: Vec<Value>,
    pub(crate) first: Vec<Value>,
    pub(crate) last: Vec<Value>,
}

impl Range {
    /// For an index whose ordered columns are integers.
    pub(crate) fn all(index: &'static Index, fixed: impl Into<Vec<Value>>) -> Self {
        let bound = |number: i64| vec![number.into(); index.ordered.len()];
        Self { index, fixed: fixed.into(), first: bound(i64::MIN), last: bound(i64::MAX) }
    }

    pub(crate) fn contains(&self, row: &Row) -> bool {
        let values = || self.index.values_of(row);
        values().ge(self.fixed.iter().chain(&self.first))
            && values().le(self.fixed.iter().chain(&self.last))
    }
}

impl Write {
    pub(crate) fn put(table: &'static Table, row: impl Into<Row>) -> Self {
        let row = row.into();
        Self::Put(RowKey::of(table, &row), row)
    }

    pub(crate) fn bytes(&self) -> usize {
        OVERHEAD_BYTES
            + match self {
                Self::Put(_, row) | Self::PutDelayed(_, row, _) | Self::Append(_, row) => {
                    row.iter().map(Value::bytes).sum()
                }
                Self::Delete(key) | Self::Touch(key) | Self::Invalidate(key) => {
                    key.as_bytes().len()
                }
                Self::DeleteRange(range) => range.fixed.iter().map(Value::bytes).sum(),
                Self::Execute(statement) => statement.bytes(),
                Self::Barrier => 0,
            }
    }

    /// Drops each write of a row that a later one replaces. `view` gives an entry's write and its
    /// group: only a write that stands or falls with another can replace it.
    pub(crate) fn drop_superseded<E, G: Eq + Hash>(
        entries: &mut Vec<E>,
        view: impl Fn(&E) -> (&Self, G),
    ) {
        let mut written = HashSet::new();
        entries.reverse();
        entries.retain(|entry| match view(entry) {
            (Self::Put(key, _) | Self::PutDelayed(key, ..) | Self::Delete(key), group) => {
                written.insert((key.clone(), group))
            }
            _ => true,
        });
        entries.reverse();
    }
}
