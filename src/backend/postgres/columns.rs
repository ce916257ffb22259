//! Between rows of the tables and the store's types.

use std::borrow::Cow;

use tokio_postgres::Row;

use super::super::{Dead, Item};
use super::link::{Result, Trouble};
use crate::Error;
use crate::change::{Address, Call, Id, Remembered, Setting, State, Text, Time};

/// Text cannot hold NUL. This keeps the order of texts, and which begins with which.
pub(super) fn escape(text: &str) -> Cow<'_, str> {
    match text.contains(['\0', '\x01']) {
        true => text.replace('\x01', "\x01\x02").replace('\0', "\x01\x01").into(),
        false => text.into(),
    }
}

pub(super) fn text(row: &Row, column: &str) -> Result<Text> {
    let escaped: &str = row.try_get(column)?;
    Ok(match escaped.contains('\x01') {
        true => escaped.replace("\x01\x01", "\0").replace("\x01\x02", "\x01").into(),
        false => escaped.into(),
    })
}

fn json(row: &Row, column: &str) -> Result<Text> {
    Ok(row.try_get::<_, &str>(column)?.into())
}

fn count(row: &Row, column: &str) -> Result<u32> {
    let number: i64 = row.try_get(column)?;
    let absurd = |_| Trouble::Other(Error::unavailable(format_args!("its `{column}` is {number}")));
    number.try_into().map_err(absurd)
}

pub(super) fn id(row: &Row) -> Result<Id> {
    Ok(Id(row.try_get("id")?))
}

pub(super) fn time(row: &Row, column: &str) -> Result<Time> {
    Ok(Time(row.try_get(column)?))
}

pub(super) fn address(row: &Row) -> Result<Address> {
    Ok(Address { kind: text(row, "type")?, key: text(row, "key")? })
}

pub(super) fn state(row: &Row) -> Result<State> {
    Ok(State { version: count(row, "version")?, json: json(row, "state")? })
}

pub(super) fn call(row: &Row) -> Result<Call> {
    Ok(Call { method: text(row, "method")?, arguments: json(row, "arguments")? })
}

pub(super) fn setting(row: &Row) -> Result<Setting> {
    let period = row.try_get::<_, Option<i64>>("period")?.map(|period| Time(period).since(Time(0)));
    Ok(Setting { id: id(row)?, due: time(row, "due")?, period, call: call(row)? })
}

pub(super) fn result(row: &Row) -> Result<Remembered> {
    Ok(Remembered { json: json(row, "result")?, expires: time(row, "expires")? })
}

pub(super) fn dead(row: &Row) -> Result<Dead> {
    let (error, time) = (text(row, "error")?, time(row, "time")?);
    Ok(Dead { id: id(row)?, to: address(row)?, call: call(row)?, error, time })
}

pub(super) fn item(row: &Row) -> Result<Item> {
    Ok(Item {
        id: id(row)?,
        outbox: text(row, "outbox")?,
        token: text(row, "token")?,
        json: json(row, "item")?,
        failures: count(row, "failures")?,
        due: time(row, "due")?,
    })
}
