//! The `memory:` store. Its writer is a task, so it follows a paused clock.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::batch::{last_ordinal, of_table};
use super::export::{Portion, not_empty};
use super::format::{INDEXES, TABLES};
use super::{
    Answer, Backend, Batch, Contents, Failure, Found, Group, Page, Properties, Scan, Size, Tally,
};
use crate::Result;
use crate::table::{Index, Row, RowKey, Table, Value};
use crate::util::background::{self, BackgroundTask};

#[derive(Default)]
pub(super) struct Memory(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    last_id: i64,
    rows: BTreeMap<RowKey, Row>,
    /// By the name of each index that `rows` is not in the order of.
    secondary: BTreeMap<&'static str, BTreeMap<RowKey, Row>>,
}

fn is_primary(index: &Index) -> bool {
    let mut key = index.table.key().iter();
    index.columns().all(|name| key.next().is_some_and(|column| column.0 == name))
}

/// The indexes of `table` that need entries of their own, each with the key of the entry for `row`.
fn entries(table: &'static Table, row: &Row) -> impl Iterator<Item = (&'static str, RowKey)> {
    let indexes = INDEXES.iter().filter(move |index| index.table == table && !is_primary(index));
    indexes.map(move |index| {
        (index.name, RowKey::new(table, index.values_of(row).chain(&row[..table.key_columns])))
    })
}

impl Tables {
    fn apply(&mut self, batch: &Batch) {
        for range in &batch.ranges {
            let rows = self.from(range.index, &range.fixed, &range.first);
            let rows = rows.take_while(|row| range.contains(row));
            let keys: Vec<_> = rows.map(|row| RowKey::of(range.index.table, row)).collect();
            keys.iter().for_each(|key| self.delete(key));
        }
        for table in TABLES {
            batch.deletes(table).for_each(|key| self.delete(key));
            batch.puts(table).for_each(|row| self.put(table, row.clone()));
            let last =
                |first: &[Value]| Ok::<_, Infallible>(last_ordinal(&self.rows, table, first));
            let Ok(appends) = batch.numbered_appends(table, self.last_id, last);
            appends.into_iter().for_each(|row| self.put(table, row));
        }
        self.last_id += batch.ids;
    }

    fn put(&mut self, table: &'static Table, row: Row) {
        let key = RowKey::of(table, &row);
        self.delete(&key);
        for (index, entry) in entries(table, &row) {
            self.secondary.entry(index).or_default().insert(entry, row.clone());
        }
        self.rows.insert(key, row);
    }

    fn delete(&mut self, key: &RowKey) {
        if let Some(row) = self.rows.remove(key) {
            for (index, entry) in entries(key.table, &row) {
                self.secondary.entry(index).or_default().remove(&entry);
            }
        }
    }

    fn from(&self, index: &Index, fixed: &[Value], first: &[Value]) -> impl Iterator<Item = &Row> {
        let sorted =
            if is_primary(index) { Some(&self.rows) } else { self.secondary.get(index.name) };
        let prefix = RowKey::new(index.table, fixed);
        let first = RowKey::new(index.table, fixed.iter().chain(first));
        let rows = sorted.map(|rows| rows.range(first..)).unwrap_or_default();
        rows.take_while(move |(key, _)| key.starts_with(&prefix)).map(|(_, row)| row)
    }
}

struct Writer(BoxFuture<'static, ()>);

impl BackgroundTask for Writer {
    fn run(&mut self) -> impl Future<Output = ()> + Send {
        &mut self.0
    }
}

impl Backend for Memory {
    fn properties(&self) -> Properties {
        Properties { is_in_memory: true, ..Properties::default() }
    }

    fn get(&self, key: RowKey, size: Size) -> Answer<Option<Found>> {
        let found = self.0.lock().rows.get(&key).map(|row| {
            Found::new(key.table, row.clone(), key.table.payload_bytes(row), size.bytes())
        });
        ready(Ok(found)).boxed()
    }

    fn scan(&self, scan: Scan) -> Answer<Page> {
        let (tables, table) = (self.0.lock(), scan.index.table);
        let select = |row: &Row| match scan.index.only {
            Some(names) => {
                (names.iter().map(|name| row[table.position(name)].clone()).collect(), 0)
            }
            None => (row.clone(), table.payload_bytes(row)),
        };
        let gather = |rows: &mut dyn Iterator<Item = &Row>| {
            Page::gather(&scan, rows.map(select).map(Ok::<_, Infallible>))
        };
        let Ok(page) = match &scan.end {
            None => gather(&mut tables.from(scan.index, &scan.fixed, &scan.first)),
            Some((end, direction)) => {
                let start = RowKey::new(table, scan.fixed.iter().chain(&scan.first));
                let end = RowKey::new(table, scan.fixed.iter().chain([end])).max(start.clone());
                gather(&mut direction.order(tables.rows.range(start..end)).map(|(_, row)| row))
            }
        };
        ready(Ok(page)).boxed()
    }

    fn tally(&self, tallies: Vec<Tally>) -> Answer<Vec<Vec<Group>>> {
        let count = |tally: &Tally| {
            tally.of_rows(of_table(&self.0.lock().rows, tally.table).map(|(_, row)| row))
        };
        ready(Ok(tallies.iter().map(count).collect())).boxed()
    }

    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        background::spawn(Writer(writer));
        Ok(())
    }

    fn commit<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        self.0.lock().apply(batch);
        ready(Ok(())).boxed()
    }

    fn close(&self) -> Answer<()> {
        *self.0.lock() = Tables::default();
        ready(Ok(())).boxed()
    }

    fn export(&self) -> Contents {
        let tables = self.0.lock();
        let rows = |table| of_table(&tables.rows, table).map(|(_, row)| row.clone()).collect();
        let portions = TABLES.map(|table| Portion::Rows(table, rows(table)));
        stream::iter([Portion::LastId(tables.last_id)].into_iter().chain(portions)).map(Ok).boxed()
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        let tables = self.0.clone();
        Box::pin(async move {
            let portions: Vec<_> = contents.try_collect().await?;
            let mut tables = tables.lock();
            if !tables.rows.is_empty() {
                return Err(not_empty());
            }
            for portion in portions {
                match portion {
                    Portion::LastId(id) => tables.last_id = id,
                    Portion::Rows(table, rows) => {
                        rows.into_iter().for_each(|row| tables.put(table, row));
                    }
                }
            }
            Ok(())
        })
    }
}
