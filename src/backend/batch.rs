//! The writes of many blocks, folded into what one database transaction does.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound::{Included, Unbounded};

use super::format::TABLES;
use crate::table::{Announce, KeyRange, Range, Row, RowKey, Table, Write};

/// A database deletes the ranges first. The rest is in any order.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    pub(super) ranges: Vec<Range>,
    /// `None` deletes the row.
    rows: BTreeMap<RowKey, Option<Row>>,
    /// Their ids count from 1. The database adds the last id that it has given out.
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
                Write::Append(table, row) => {
                    batch.ids += 1;
                    let row = with_ids_after(table, row, batch.ids);
                    batch.appended.insert(RowKey::of(table, &row), row);
                }
                Write::Delete(key) => batch.set(key, None),
                Write::DeleteRange(range) => batch.delete_range(range),
                Write::Touch(key) => drop(batch.touched.insert(key.clone())),
                Write::Invalidate(key) => drop(batch.invalidated.insert(key.clone())),
                Write::Barrier => {}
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
        for key in keys_in(range, under(&self.appended, &prefix)) {
            self.appended.remove(&key);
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
pub(super) fn with_ids_after(table: &Table, row: &Row, last_id: i64) -> Row {
    table.serial().map_or_else(|| row.clone(), |serial| row.plus(serial, last_id))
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
