//! The writes of many blocks, folded into what one database transaction does.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use super::format::TABLES;
use crate::table::{Announce, KeyRange, Range, Row, RowKey, Statement, Table, Type, Value, Write};

/// A database deletes the ranges first. The rest is in any order.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    pub(super) ranges: Vec<Range>,
    /// `None` deletes the row.
    rows: BTreeMap<RowKey, Option<Row>>,
    /// Their ids and ordinals count from 1. The database adds the last that it has given out.
    appended: BTreeMap<RowKey, Row>,
    /// How many ids it takes.
    pub(super) ids: i64,
    touched: BTreeSet<RowKey>,
    invalidated: BTreeSet<RowKey>,
    /// What its tables announce of the rows that it adds.
    pub(super) added: Vec<RowKey>,
    /// On a shared store it commits only if no other process has changed any of these.
    pub(super) reads: HashSet<RowKey>,
    /// Nor any key in these, which are in order and apart.
    pub(super) range_reads: Vec<KeyRange>,
    /// They run in this order, after the rows have been written.
    pub(super) scripts: Vec<Script>,
    /// How long one of their statements may wait for a lock.
    pub(super) lock_wait: Duration,
}

/// Statements that succeed or fail together. Deferred constraints must hold after the last.
#[derive(Clone)]
pub(crate) struct Script {
    /// Tells the batch's sender whose they are.
    pub(crate) origin: usize,
    pub(crate) statements: Vec<Arc<Statement>>,
}

/// What a commit means to a process that caches rows, or waits for new ones.
pub(crate) enum Notice {
    Changed(RowKey),
    /// The values are those that the table announces.
    Added(RowKey),
    /// Anything may have changed, and commits that were seen before may be gone.
    Reset,
}

impl Batch {
    /// `now` is what delayed times count from.
    pub(crate) fn fold<'a>(
        writes: impl Iterator<Item = &'a Write>,
        reads: impl Iterator<Item = &'a RowKey>,
        now: i64,
    ) -> Self {
        let mut batch = Self { reads: reads.cloned().collect(), ..Self::default() };
        for write in writes {
            match write {
                Write::Put(key, row) => batch.set(key, Some(row.clone())),
                Write::PutDelayed(key, row, column) => {
                    batch.set(key, Some(row.plus(key.table.position(column), now)));
                }
                Write::Append(table, row) => batch.append(table, row),
                Write::Delete(key) => batch.set(key, None),
                Write::DeleteRange(range) => batch.delete_range(range),
                Write::Touch(key) => drop(batch.touched.insert(key.clone())),
                Write::Invalidate(key) => drop(batch.invalidated.insert(key.clone())),
                Write::Execute(_) | Write::Barrier => {}
            }
        }
        batch.added = batch.announcements();
        batch
    }

    pub(crate) fn with_range_reads<'a>(
        mut self,
        ranges: impl Iterator<Item = &'a KeyRange>,
    ) -> Self {
        let mut ranges = Vec::from_iter(ranges.filter(|range| !range.is_empty()));
        ranges.sort_unstable_by_key(|range| &range.start);
        for range in ranges {
            match self.range_reads.last_mut().filter(|last| range.start <= last.end) {
                Some(last) => last.end = (&last.end).max(&range.end).clone(),
                None => self.range_reads.push(range.clone()),
            }
        }
        self
    }

    pub(crate) fn with_scripts(self, scripts: Vec<Script>, lock_wait: Duration) -> Self {
        Self { scripts, lock_wait, ..self }
    }

    fn append(&mut self, table: &'static Table, row: &Row) {
        let row = if let Some(ordinal) = table.find(Type::Ordinal) {
            row.plus(ordinal, last_ordinal(&self.appended, table, &row[..ordinal]) + 1)
        } else {
            self.ids += 1;
            with_ids_after(table, row, self.ids)
        };
        self.appended.insert(RowKey::of(table, &row), row);
    }

    fn set(&mut self, key: &RowKey, row: Option<Row>) {
        self.rows.insert(key.clone(), row);
    }

    /// The range also takes the rows that earlier blocks of the batch have put in it.
    fn delete_range(&mut self, range: &Range) {
        let table = range.index.table;
        let fixed = range.index.fixed.iter().zip(table.key()).zip(&range.fixed);
        let leading = fixed.take_while(|((name, column), _)| **name == column.0);
        let prefix = RowKey::new(table, leading.map(|(_, value)| value));
        let put = under(&self.rows, &prefix).filter_map(|(key, row)| Some((key, row.as_ref()?)));
        for key in keys_in(range, put) {
            self.rows.insert(key, None);
        }
        // No range can name an ordinal that has yet to be given out.
        if table.find(Type::Ordinal).is_none() {
            for key in keys_in(range, under(&self.appended, &prefix)) {
                self.appended.remove(&key);
            }
        }
        self.ranges.push(range.clone());
    }

    pub(super) fn puts(&self, table: &Table) -> impl Iterator<Item = &Row> {
        of_table(&self.rows, table).filter_map(|(_, row)| row.as_ref())
    }

    pub(super) fn deletes(&self, table: &Table) -> impl Iterator<Item = &RowKey> {
        of_table(&self.rows, table).filter(|(_, row)| row.is_none()).map(|(key, _)| key)
    }

    pub(super) fn appends(&self, table: &Table) -> impl Iterator<Item = &Row> {
        of_table(&self.appended, table).map(|(_, row)| row)
    }

    /// Its appended rows, as they are to be written. `last_ordinal` gives the greatest ordinal that the
    /// table has after these first values of a key, or zero.
    pub(super) fn numbered_appends<E>(
        &self,
        table: &Table,
        last_id: i64,
        mut last_ordinal: impl FnMut(&[Value]) -> Result<i64, E>,
    ) -> Result<Vec<Row>, E> {
        let Some(ordinal) = table.find(Type::Ordinal) else {
            return Ok(self
                .appends(table)
                .map(|row| with_ids_after(table, row, last_id))
                .collect());
        };
        let mut last = 0;
        let number = |row: &Row| {
            if row[ordinal] == Value::Integer(1) {
                last = last_ordinal(&row[..ordinal])?;
            }
            Ok(row.plus(ordinal, last))
        };
        self.appends(table).map(number).collect()
    }

    /// The keys under which other processes may have cached what it changes.
    pub(crate) fn changed(&self) -> impl Iterator<Item = &RowKey> {
        let rows = self.rows.keys().filter(|key| key.table.is_cached);
        rows.chain(&self.touched).chain(&self.invalidated)
    }

    fn announcements(&self) -> Vec<RowKey> {
        let mut added = Vec::new();
        for table in TABLES {
            let rows = || self.puts(table).chain(self.appends(table));
            match table.announce {
                Announce::Nothing => {}
                Announce::Prefixes(columns) => {
                    added.extend(rows().map(|row| RowKey::new(table, &row[..columns])));
                }
                Announce::Earliest(column) => {
                    let earliest = rows().map(|row| &row[table.position(column)]).min();
                    added.extend(earliest.map(|time| RowKey::new(table, [time])));
                }
            }
        }
        added.dedup();
        added
    }

    /// What its own process has to be told once it has committed.
    pub(crate) fn own_notices(&self) -> impl Iterator<Item = Notice> {
        let changed = self.invalidated.iter().cloned().map(Notice::Changed);
        changed.chain(self.added.iter().cloned().map(Notice::Added))
    }
}

/// Adds `last_id` to the serial column of `row`.
fn with_ids_after(table: &Table, row: &Row, last_id: i64) -> Row {
    table.find(Type::Serial).map_or_else(|| row.clone(), |serial| row.plus(serial, last_id))
}

/// The greatest ordinal among those of `rows` whose keys begin with `first`, or zero.
pub(super) fn last_ordinal(
    rows: &BTreeMap<RowKey, Row>,
    table: &'static Table,
    first: &[Value],
) -> i64 {
    let end = RowKey::new(table, first.iter().chain([&Value::Integer(i64::MAX)]));
    let last = rows.range(RowKey::new(table, first)..end).next_back();
    last.and_then(|(_, row)| row[first.len()].as_integer()).unwrap_or(0)
}

pub(super) fn of_table<'a, V>(
    rows: &'a BTreeMap<RowKey, V>,
    table: &Table,
) -> impl Iterator<Item = (&'a RowKey, &'a V)> + use<'a, V> {
    let tag = table.tag;
    let from_first = rows.range::<[u8], _>((Included(&[tag][..]), Unbounded));
    from_first.take_while(move |(key, _)| key.table.tag == tag)
}

fn under<'a, V>(
    rows: &'a BTreeMap<RowKey, V>,
    prefix: &'a RowKey,
) -> impl Iterator<Item = (&'a RowKey, &'a V)> {
    rows.range::<RowKey, _>(prefix..).take_while(|(key, _)| key.starts_with(prefix))
}

fn keys_in<'a>(range: &Range, rows: impl Iterator<Item = (&'a RowKey, &'a Row)>) -> Vec<RowKey> {
    rows.filter(|(_, row)| range.contains(row)).map(|(key, _)| key.clone()).collect()
}
