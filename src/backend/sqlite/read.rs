//! Reading rows.

use rusqlite::{Connection, OptionalExtension, Params, Result, Row};

use super::super::transfer::{Exporter, Record};
use super::super::{Dead, Item, Items, Page, Post, Turn, Wanted};
use super::failed;
use crate::change::{Address, Call, Id, Remembered, Setting, State, Text, Time};

pub(super) fn state(db: &Connection, of: &Address) -> Result<Option<State>> {
    let sql = "SELECT version, state FROM transactors_states WHERE type = ? AND key = ?";
    one(db, sql, (&of.kind, &of.key), to_state)
}

pub(super) fn timer(db: &Connection, of: &Address, name: &str) -> Result<Option<Id>> {
    let sql = "SELECT id FROM transactors_timers WHERE type = ? AND key = ? AND name = ?";
    one(db, sql, (&of.kind, &of.key, name), |row| row.get(0).map(Id))
}

pub(super) fn result(db: &Connection, id: &str) -> Result<Option<Remembered>> {
    one(db, "SELECT result, expires FROM transactors_once WHERE id = ?", [id], to_result)
}

pub(super) fn first_expiry(db: &Connection) -> Result<Option<Time>> {
    let sql = "SELECT expires FROM transactors_once ORDER BY expires LIMIT 1";
    one(db, sql, [], |row| row.get(0).map(Time))
}

pub(super) fn keys(db: &Connection, from: &Address, limit: usize) -> Result<Vec<Text>> {
    let sql = "SELECT key FROM transactors_states WHERE type = ? AND key >= ? ORDER BY key";
    Ok(page(db, sql, (&from.kind, &from.key), limit, |row| row.get(0), |_| 0)?.rows)
}

/// One search for each, since any of them may have a million letters.
pub(super) fn recipients(db: &Connection, from: &Address, limit: usize) -> Result<Vec<Text>> {
    let sql = "SELECT key FROM transactors_mail WHERE type = ? AND key >= ? ORDER BY key LIMIT 1";
    let (mut keys, mut least) = (Vec::new(), from.key.to_string());
    while keys.len() < limit
        && let Some(key) = one::<Text>(db, sql, (&from.kind, &least), |row| row.get(0))?
    {
        least = format!("{key}\0");
        keys.push(key);
    }
    Ok(keys)
}

pub(super) fn post(db: &Connection, to: &Address, after: (Id, Turn), limit: usize) -> Result<Post> {
    let (letter, (due, timer)) = after;
    let letters = page(
        db,
        "SELECT id, method, arguments FROM transactors_mail \
         WHERE type = ? AND key = ? AND id > ? ORDER BY id",
        (&to.kind, &to.key, letter.0),
        limit,
        |row| Ok((Id(row.get("id")?), to_call(row)?)),
        |(_, call)| call.arguments.len(),
    )?;
    let timers = page(
        db,
        "SELECT * FROM transactors_timers INDEXED BY transactors_timers_by_owner \
         WHERE type = ? AND key = ? AND (due, id) > (?, ?) ORDER BY due, id",
        (&to.kind, &to.key, due.0, timer.0),
        limit,
        |row| Ok((row.get("name")?, to_setting(row)?)),
        |(_, setting)| setting.call.arguments.len(),
    )?;
    Ok(Post { letters, timers })
}

pub(super) fn schedule(db: &Connection, after: Turn, limit: usize) -> Result<Vec<(Turn, Address)>> {
    let sql = "SELECT due, id, type, key FROM transactors_timers \
        WHERE (due, id) > (?, ?) ORDER BY due, id";
    let entry = |row: &Row<'_>| Ok(((Time(row.get(0)?), Id(row.get(1)?)), to_address(row)?));
    Ok(page(db, sql, (after.0.0, after.1.0), limit, entry, |_| 0)?.rows)
}

pub(super) fn dead_letters(db: &Connection, after: Id, limit: usize) -> Result<Page<Dead>> {
    let sql = "SELECT * FROM transactors_dead_letters WHERE id > ? ORDER BY id";
    page(db, sql, [after.0], limit, to_dead, |dead| dead.call.arguments.len())
}

pub(super) fn items(db: &Connection, outbox: &str, wanted: &Wanted) -> Result<Items> {
    let sql = "SELECT * FROM transactors_outbox WHERE outbox = ? ORDER BY due, id";
    Items::select(db.prepare_cached(sql)?.query_map([outbox], to_item)?, wanted)
}

pub(super) async fn export(db: &Connection, exporter: &mut Exporter) -> crate::Result<()> {
    type Reading = fn(&Row<'_>) -> Result<Record>;
    let tables: [(&str, Reading); 7] = [
        ("SELECT last_id FROM transactors_store", |row| Ok(Record::LastId(Id(row.get(0)?)))),
        ("SELECT * FROM transactors_states", |row| {
            Ok(Record::State(to_address(row)?, to_state(row)?))
        }),
        ("SELECT * FROM transactors_mail", |row| {
            Ok(Record::Letter(to_address(row)?, Id(row.get("id")?), to_call(row)?))
        }),
        ("SELECT * FROM transactors_timers", |row| {
            Ok(Record::Timer(to_address(row)?, row.get("name")?, to_setting(row)?))
        }),
        ("SELECT * FROM transactors_dead_letters", |row| to_dead(row).map(Record::Dead)),
        ("SELECT * FROM transactors_once", |row| {
            Ok(Record::Result(row.get("id")?, to_result(row)?))
        }),
        ("SELECT * FROM transactors_outbox", |row| to_item(row).map(Record::Item)),
    ];
    let snapshot = db.unchecked_transaction().map_err(failed)?;
    for (sql, read) in tables {
        for record in snapshot.prepare(sql).map_err(failed)?.query_map([], read).map_err(failed)? {
            exporter.add(record.map_err(failed)?).await?;
        }
    }
    Ok(())
}

fn one<T>(
    db: &Connection,
    sql: &str,
    parameters: impl Params,
    read: impl FnOnce(&Row<'_>) -> Result<T>,
) -> Result<Option<T>> {
    db.prepare_cached(sql)?.query_row(parameters, read).optional()
}

fn page<T>(
    db: &Connection,
    sql: &str,
    parameters: impl Params,
    limit: usize,
    read: impl FnMut(&Row<'_>) -> Result<T>,
    size: impl Fn(&T) -> usize,
) -> Result<Page<T>> {
    Page::gather(db.prepare_cached(sql)?.query_map(parameters, read)?, limit, size)
}

fn to_address(row: &Row<'_>) -> Result<Address> {
    Ok(Address { kind: row.get("type")?, key: row.get("key")? })
}

fn to_state(row: &Row<'_>) -> Result<State> {
    Ok(State { version: row.get("version")?, json: row.get("state")? })
}

fn to_call(row: &Row<'_>) -> Result<Call> {
    Ok(Call { method: row.get("method")?, arguments: row.get("arguments")? })
}

fn to_setting(row: &Row<'_>) -> Result<Setting> {
    let period = row.get::<_, Option<i64>>("period")?.map(|period| Time(period).since(Time(0)));
    Ok(Setting { id: Id(row.get("id")?), due: Time(row.get("due")?), period, call: to_call(row)? })
}

fn to_result(row: &Row<'_>) -> Result<Remembered> {
    Ok(Remembered { json: row.get("result")?, expires: Time(row.get("expires")?) })
}

fn to_dead(row: &Row<'_>) -> Result<Dead> {
    Ok(Dead {
        id: Id(row.get("id")?),
        to: to_address(row)?,
        call: to_call(row)?,
        error: row.get("error")?,
        time: Time(row.get("time")?),
    })
}

fn to_item(row: &Row<'_>) -> Result<Item> {
    Ok(Item {
        id: Id(row.get("id")?),
        outbox: row.get("outbox")?,
        token: row.get("token")?,
        json: row.get("item")?,
        failures: row.get("failures")?,
        due: Time(row.get("due")?),
    })
}
