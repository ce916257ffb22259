//! Ordered tables: what a store's features write, a block's log carries, and a database holds.
//!
//! Nothing here knows a feature or a database. The tables themselves are in `backend::format`.

mod key;
mod row;
mod statement;
mod write;

pub(crate) use key::{KeyRange, RowKey};
pub(crate) use row::{Fields, Row, Text, Value, values};
pub(crate) use statement::{Parameter, Statement};
pub(crate) use write::{Range, Write};

pub(crate) struct Table {
    /// Begins each of its encoded keys, and so is part of the format.
    pub(crate) tag: u8,
    /// In SQL it has the prefix `transactors_`.
    pub(crate) name: &'static str,
    pub(crate) columns: &'static [Column],
    /// So many of the first columns are the key.
    pub(crate) key_columns: usize,
    /// Whether blocks read its rows by key or by range, so that processes have to hear of each change.
    pub(crate) is_cached: bool,
    pub(crate) announce: Announce,
}

pub(crate) struct Column(pub(crate) &'static str, pub(crate) Type);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    Integer,
    /// An integer that [`Write::Append`] draws from the store's one sequence.
    Serial,
    /// The last part of a key. [`Write::Append`] makes it one more than the greatest that the table has
    /// with the same first parts.
    Ordinal,
    /// An integer that the database gives to a row which another program inserts.
    Identity,
    /// Any text of up to 1 KiB.
    Name,
    /// The same, as the last part of a key that is too long for PostgreSQL's indexes.
    HashedName,
    /// Bytes, which sort as they are.
    Bytes,
    /// JSON, which may be large.
    Json,
    /// Any text, which may be large. Bytes that are not UTF-8 are read as escapes, such as `\xff`.
    Prose,
}

/// What a batch tells the listeners of a table, in every process, about the rows that it adds.
#[derive(Clone, Copy)]
pub(crate) enum Announce {
    Nothing,
    /// Each distinct value of so many of the first columns.
    Prefixes(usize),
    /// The earliest time in this column.
    Earliest(&'static str),
}

/// An order in which a table is scanned. A database has an index for it.
pub(crate) struct Index {
    pub(crate) name: &'static str,
    pub(crate) table: &'static Table,
    /// A scan gives one value for each of these.
    pub(crate) fixed: &'static [&'static str],
    /// It goes through those rows in the order of these.
    pub(crate) ordered: &'static [&'static str],
    /// The columns that it returns. `None` stands for whole rows.
    pub(crate) only: Option<&'static [&'static str]>,
}

impl Type {
    pub(crate) fn is_integer(self) -> bool {
        matches!(self, Self::Integer | Self::Serial | Self::Ordinal | Self::Identity)
    }

    /// Whether it counts towards the size of its row, and is left out of a stub.
    pub(crate) fn is_payload(self) -> bool {
        matches!(self, Self::Json | Self::Prose)
    }
}

impl Table {
    pub(crate) fn key(&self) -> &'static [Column] {
        &self.columns[..self.key_columns]
    }

    pub(crate) fn position(&self, column: &str) -> usize {
        let found = self.columns.iter().position(|known| known.0 == column);
        found.expect("the format names only columns that a table has")
    }

    pub(crate) fn column(&self, name: &str) -> &'static Column {
        &self.columns[self.position(name)]
    }

    /// The position of its column of this type, if it has one.
    pub(crate) fn find(&self, kind: Type) -> Option<usize> {
        self.columns.iter().position(|column| column.1 == kind)
    }

    /// The bytes in the columns of `row` that may be large.
    pub(crate) fn payload_bytes(&self, row: &Row) -> usize {
        let payload = self.columns.iter().zip(row.iter()).filter(|(own, _)| own.1.is_payload());
        payload.map(|(_, value)| value.bytes()).sum()
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.tag == other.tag
    }
}

impl Index {
    pub(crate) fn columns(&self) -> impl Iterator<Item = &'static str> + Clone + use<> {
        self.fixed.iter().chain(self.ordered).copied()
    }

    /// Whether it has just the keys of its table, of which all columns but the last are fixed. Only such
    /// an index can be scanned up to an end, or backward.
    pub(crate) fn is_of_keys(&self) -> bool {
        let key = self.table.key().iter().map(|column| column.0);
        self.ordered.len() == 1 && self.only == Some(self.ordered) && self.columns().eq(key)
    }

    pub(crate) fn selected(&self) -> Vec<&'static Column> {
        match self.only {
            Some(names) => names.iter().map(|name| self.table.column(name)).collect(),
            None => self.table.columns.iter().collect(),
        }
    }

    /// The values by which it sorts `row`.
    pub(crate) fn values_of<'a>(&self, row: &'a Row) -> impl Iterator<Item = &'a Value> + use<'a> {
        let table = self.table;
        self.columns().map(move |name| &row[table.position(name)])
    }
}

impl PartialEq for Index {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
