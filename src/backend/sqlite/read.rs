//! Reading rows.

use rusqlite::{Connection, OptionalExtension, Result};

use super::error::from_driver;
use super::statements::{bind, for_index, for_table};
use crate::backend::export::{Exporter, Portion};
use crate::backend::format::TABLES;
use crate::backend::sql::{self, names};
use crate::backend::{Direction, Found, Group, Page, Scan, Size, Tally};
use crate::table::{Column, Row, RowKey, Table, Text, Type, Value};

pub(super) fn get(db: &Connection, key: &RowKey, size: Size) -> Result<Option<Found>> {
    let (table, values, most) = (key.table, key.values(), Value::Integer(size.bytes() as i64));
    let parameters = bind([&most].into_iter().chain(values.iter()));
    let mut statement = db.prepare_cached(&for_table(table).get)?;
    let found = statement.query_row(parameters, |row| sized(row, table.columns)).optional()?;
    Ok(found.map(|(row, bytes)| Found::new(table, row, bytes, size.bytes())))
}

pub(super) fn scan(db: &Connection, scan: &Scan) -> Result<Page> {
    let (columns, most) = (scan.index.selected(), Value::Integer(scan.most_bytes as i64));
    let sql = for_index(scan.index);
    let (sql, end) = match &scan.end {
        None => (&sql.scan, None),
        Some((end, Direction::Forward)) => (&sql.forward, Some(end)),
        Some((end, Direction::Backward)) => (&sql.backward, Some(end)),
    };
    let parameters = bind([&most].into_iter().chain(&scan.fixed).chain(&scan.first).chain(end));
    let mut statement = db.prepare_cached(sql)?;
    Page::gather(scan, statement.query_map(parameters, |row| sized(row, columns.iter().copied()))?)
}

pub(super) fn tally(db: &Connection, tally: &Tally) -> Result<Vec<Group>> {
    let group = |row: &rusqlite::Row<'_>| {
        let (values, count) = (convert(row, tally.columns())?, row.get::<_, i64>("size")?);
        Ok(Group { values, count: count.cast_unsigned(), earliest: row.get("earliest")? })
    };
    db.prepare(&sql::tally("", tally))?.query_map([], group)?.collect()
}

pub(super) fn last_id(db: &Connection) -> Result<i64> {
    db.prepare_cached("SELECT last_id FROM transactors_store")?.query_row([], |row| row.get(0))
}

/// The greatest ordinal among the rows whose keys begin with `first`, or zero.
pub(super) fn last_ordinal(db: &Connection, table: &Table, first: &[Value]) -> Result<i64> {
    let mut statement = db.prepare_cached(&for_table(table).last)?;
    Ok(statement.query_row(bind(first.iter()), |row| row.get(0)).optional()?.unwrap_or(0))
}

pub(super) async fn export(db: &Connection, exporter: &mut Exporter) -> crate::Result<()> {
    let snapshot = db.unchecked_transaction().map_err(from_driver)?;
    exporter.send(Portion::LastId(last_id(&snapshot).map_err(from_driver)?)).await?;
    for table in TABLES {
        let sql = format!("SELECT {} FROM transactors_{}", names(table.columns), table.name);
        let mut statement = snapshot.prepare(&sql).map_err(from_driver)?;
        for row in statement.raw_query().mapped(|row| convert(row, table.columns)) {
            exporter.add(table, row.map_err(from_driver)?).await?;
        }
        exporter.flush(table).await?;
    }
    Ok(())
}

/// With the size of its payload, which comes after the columns.
fn sized<'a>(
    row: &rusqlite::Row<'_>,
    columns: impl IntoIterator<Item = &'a Column>,
) -> Result<(Row, usize)> {
    let values = convert(row, columns)?;
    let bytes: u32 = row.get(values.len())?;
    Ok((values, bytes as usize))
}

fn convert<'a>(
    row: &rusqlite::Row<'_>,
    columns: impl IntoIterator<Item = &'a Column>,
) -> Result<Row> {
    let value = |(at, column): (usize, &Column)| match column.1 {
        kind if kind.is_integer() => row.get::<_, Option<i64>>(at).map(Value::from),
        Type::Bytes => row.get::<_, Vec<u8>>(at).map(|bytes| Value::Bytes(bytes.into())),
        Type::Prose => Ok(row.get_ref(at)?.as_bytes_or_null()?.map(escape_invalid).into()),
        _ => row.get::<_, Option<Text>>(at).map(Value::from),
    };
    columns.into_iter().enumerate().map(value).collect()
}

/// SQLite lets another program write any bytes as text.
fn escape_invalid(bytes: &[u8]) -> Text {
    let chunks = bytes.utf8_chunks();
    let parts = chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()));
    String::from_iter(parts).into()
}
