//! Which stored transactor is meant.

use std::fmt;

use crate::table::{Fields, RowKey, Table, Text, Value, values};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Address {
    /// The name under which its type is stored.
    pub(super) type_name: Text,
    pub(super) key: Text,
}

impl Address {
    /// From the columns `type` and `key`.
    pub(super) fn read(fields: &mut Fields<'_>) -> Self {
        Self { type_name: fields.text(), key: fields.text() }
    }

    pub(super) fn values(&self) -> [Value; 2] {
        values![&self.type_name, &self.key]
    }

    /// Its key, or the beginning of the keys of its rows, in a table that begins with those columns.
    pub(super) fn key_in(&self, table: &'static Table) -> RowKey {
        RowKey::new(table, self.values())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {:?}", self.type_name.escape_debug(), self.key)
    }
}
