//! Reading rows, in portions that are bounded in bytes.
//!
//! A row that is too large for a read comes as a stub, which says how large it is. Whoever wants it
//! can then make room before asking for the whole.

use crate::table::{Index, KeyRange, Row, RowKey, Table, Value};

/// A larger row is not worth delaying the small ones that are read along with it.
const SMALL_BYTES: usize = 128 << 10;

/// Which rows a `get` gives whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Size {
    Small,
    /// It is read apart from the others, and so holds none of them up.
    Any,
}

impl Size {
    pub(super) fn bytes(self) -> usize {
        if self == Self::Small { SMALL_BYTES } else { i32::MAX as usize }
    }
}

#[derive(Clone)]
pub(crate) enum Found {
    Whole(Row),
    Stub(Stub),
}

#[derive(Clone)]
pub(crate) struct Stub {
    table: &'static Table,
    /// It has null for its payload.
    row: Row,
    pub(crate) bytes: usize,
}

impl Stub {
    pub(crate) fn key(&self) -> RowKey {
        RowKey::of(self.table, &self.row)
    }
}

impl Found {
    /// `row` has a payload of `bytes`, which it need not hold if that is more than `allowance`.
    pub(super) fn new(table: &'static Table, row: Row, bytes: usize, allowance: usize) -> Self {
        if bytes <= allowance {
            return Self::Whole(row);
        }
        let values = table.columns.iter().zip(row.iter());
        let small = values.map(|(column, value)| match column.1.is_payload() {
            true => Value::Null,
            false => value.clone(),
        });
        Self::Stub(Stub { table, row: small.collect(), bytes })
    }

    /// What a `get` of small rows would give.
    pub(crate) fn small(table: &'static Table, row: Row) -> Self {
        let bytes = table.payload_bytes(&row);
        Self::new(table, row, bytes, SMALL_BYTES)
    }

    /// A stub's has no payload.
    pub(crate) fn row(&self) -> &Row {
        let (Self::Whole(row) | Self::Stub(Stub { row, .. })) = self;
        row
    }
}

/// The first rows that have `fixed` in an index's fixed columns, from `first` on in its ordered ones.
#[derive(Clone)]
pub(crate) struct Scan {
    pub(crate) index: &'static Index,
    pub(crate) fixed: Vec<Value>,
    pub(crate) first: Vec<Value>,
    /// For an index of keys: before which value the rows end, and from which side they are taken.
    pub(crate) end: Option<(Value, Direction)>,
    pub(crate) most_rows: usize,
    /// For the payload of all rows together.
    pub(crate) most_bytes: usize,
}

impl Scan {
    pub(crate) fn new(
        index: &'static Index,
        fixed: impl Into<Vec<Value>>,
        first: impl Into<Vec<Value>>,
        most_rows: usize,
    ) -> Self {
        let (fixed, first) = (fixed.into(), first.into());
        Self { index, fixed, first, end: None, most_rows, most_bytes: 1 << 20 }
    }

    /// For an index of keys. The ends of `range` differ only in their last column.
    pub(crate) fn of_keys(
        index: &'static Index,
        range: &KeyRange,
        direction: Direction,
        most_rows: usize,
    ) -> Self {
        debug_assert!(index.is_of_keys());
        let (start, end) = (range.start.values(), range.end.values().last().cloned());
        let (fixed, first) = start.split_at(index.fixed.len());
        Self { end: end.zip(Some(direction)), ..Self::new(index, fixed, first, most_rows) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    pub(crate) fn reversed(self) -> Self {
        if self == Self::Forward { Self::Backward } else { Self::Forward }
    }

    pub(crate) fn order<T>(
        self,
        mut items: impl DoubleEndedIterator<Item = T>,
    ) -> impl Iterator<Item = T> {
        std::iter::from_fn(
            move || if self == Self::Forward { items.next() } else { items.next_back() },
        )
    }

    /// The part of `range` that comes first in this direction, and ends with `last`.
    pub(crate) fn up_to(self, range: &KeyRange, last: &RowKey) -> KeyRange {
        match self {
            Self::Forward => range.start.clone()..last.successor(),
            Self::Backward => last.clone()..range.end.clone(),
        }
    }

    /// What comes after `part` in `range`.
    pub(crate) fn beyond(self, range: &KeyRange, part: &KeyRange) -> KeyRange {
        match self {
            Self::Forward => part.end.clone()..range.end.clone(),
            Self::Backward => range.start.clone()..part.start.clone(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Page {
    /// Whole rows, or one stub.
    pub(crate) rows: Vec<Found>,
    pub(crate) has_more: bool,
}

impl Page {
    /// Takes `rows`, each with the size of its payload, until the page is full.
    pub(super) fn gather<E>(
        scan: &Scan,
        rows: impl Iterator<Item = Result<(Row, usize), E>>,
    ) -> Result<Self, E> {
        let (mut page, mut total) = (Self::default(), 0);
        for next in rows {
            let (row, bytes) = next?;
            total += bytes;
            if total <= scan.most_bytes || page.rows.is_empty() {
                page.rows.push(Found::new(scan.index.table, row, bytes, scan.most_bytes));
            }
            if total > scan.most_bytes || page.rows.len() >= scan.most_rows {
                page.has_more = true;
                break;
            }
        }
        Ok(page)
    }
}
