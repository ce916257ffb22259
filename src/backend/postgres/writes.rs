//! The rows of a batch, as nested calls of the functions that write them.

use super::values::{Parameters, kinds};
use crate::backend::Batch;
use crate::backend::format::{INDEXES, TABLES};
use crate::table::{Index, Row, Table};

/// A batch, with its ranges and deleted keys converted to rows that a statement can bind.
pub(super) struct Writes<'a> {
    batch: &'a Batch,
    /// For each range: its fixed values, its first and its last.
    ranges: [Vec<Row>; INDEXES.len()],
    deleted_keys: [Vec<Row>; TABLES.len()],
}

impl<'a> Writes<'a> {
    pub(super) fn new(batch: &'a Batch) -> Self {
        let ranges = INDEXES.map(|index| {
            let own = batch.ranges.iter().filter(|range| range.index == index);
            let bounds = own.map(|range| range.fixed.iter().chain(&range.first).chain(&range.last));
            bounds.map(|values| values.cloned().collect()).collect()
        });
        let deleted_keys =
            TABLES.map(|table| batch.deletes(table).map(|key| key.values()).collect());
        Self { batch, ranges, deleted_keys }
    }

    /// An expression that writes them all, in order, unless `last_id` is null.
    pub(super) fn calls(
        &'a self,
        schema: &str,
        last_id: &str,
        bound: &mut Parameters<'a>,
    ) -> String {
        let mut calls = Calls { schema, sql: last_id.to_owned(), bound };
        for (index, ranges) in INDEXES.iter().zip(&self.ranges) {
            calls.clear(index, &Vec::from_iter(ranges));
        }
        for (table, keys) in TABLES.iter().zip(&self.deleted_keys) {
            calls.delete(table, &Vec::from_iter(keys));
            calls.put(table, false, &Vec::from_iter(self.batch.puts(table)));
            calls.put(table, true, &Vec::from_iter(self.batch.appends(table)));
        }
        calls.sql
    }
}

/// Each method wraps one more call around `sql`, if it has any rows.
pub(super) struct Calls<'a, 'b> {
    pub(super) schema: &'b str,
    pub(super) sql: String,
    pub(super) bound: &'b mut Parameters<'a>,
}

impl<'a> Calls<'a, '_> {
    pub(super) fn put(&mut self, table: &Table, is_appended: bool, rows: &[&'a Row]) {
        if !rows.is_empty() {
            let arrays = self.bound.rows(kinds(table.columns), rows);
            self.wrap("put", table.name, &format!("{is_appended}, {arrays}"));
        }
    }

    fn delete(&mut self, table: &Table, keys: &[&'a Row]) {
        if !keys.is_empty() {
            let arrays = self.bound.rows(kinds(table.key()), keys);
            self.wrap("delete", table.name, &arrays);
        }
    }

    fn clear(&mut self, index: &Index, ranges: &[&'a Row]) {
        if !ranges.is_empty() {
            let names = index.columns().chain(index.ordered.iter().copied());
            let arrays = self.bound.rows(names.map(|name| index.table.column(name).1), ranges);
            self.wrap("clear", index.name, &arrays);
        }
    }

    fn wrap(&mut self, verb: &str, name: &str, arguments: &str) {
        self.sql = format!("{}transactors_{verb}_{name}({}, {arguments})", self.schema, self.sql);
    }
}
