//! Running the application's statements, inside the transaction of a batch.
//!
//! SQLite checks a deferred foreign key only at the commit, so that fails the batch as a whole.

use std::time::{SystemTime, UNIX_EPOCH};

use rusqlite::Connection;
use rusqlite::types::{Null, ToSql};

use super::error::from_driver;
use crate::backend::{Failure, Script};
use crate::table::{Parameter, Statement};
use crate::{Error, Result, StoreErrorKind};

pub(super) fn run(db: &Connection, scripts: &[Script]) -> Result<(), Failure> {
    for Script { origin, statements } in scripts {
        for statement in statements {
            execute(db, statement).map_err(|error| match error.is_outage() {
                true => Failure::Refused(error),
                false => Failure::Script(*origin, statement.explain(error.into_rejection())),
            })?;
        }
    }
    Ok(())
}

fn reject(why: impl std::fmt::Display) -> Error {
    Error::store(StoreErrorKind::Rejected, why)
}

fn execute(db: &Connection, statement: &Statement) -> Result<()> {
    let Statement { text, parameters, .. } = statement;
    if has_second_statement(text) {
        return Err(reject("it has more than one statement"));
    }
    let mut prepared = db.prepare_cached(text).map_err(from_driver)?;
    if prepared.readonly() {
        return Err(reject("it is not an INSERT, UPDATE or DELETE"));
    }
    let mut highest = 0;
    // SQLite numbers parameters by their first appearance, whatever their names.
    for index in 1..=prepared.parameter_count() {
        let name = prepared.parameter_name(index).and_then(|name| name.strip_prefix('$'));
        let number = name.and_then(|digits| digits.parse::<usize>().ok()).filter(|n| *n > 0);
        let number = number.ok_or_else(|| reject("its parameters must be $1, $2 and so on"))?;
        let missing = || reject(format_args!("no value is bound for ${number}"));
        let mut bind = |value: &dyn ToSql| prepared.raw_bind_parameter(index, value);
        let bound = match parameters.get(number - 1).ok_or_else(missing)? {
            Parameter::Null => bind(&Null),
            Parameter::Bool(value) => bind(value),
            Parameter::Integer(value) => bind(value),
            Parameter::Float(value) if value.is_nan() => {
                return Err(reject(format_args!(
                    "${number} is NaN, which SQLite would store as null"
                )));
            }
            Parameter::Float(value) => bind(value),
            Parameter::Text(value) => bind(value),
            Parameter::Bytes(value) => bind(value),
            Parameter::Time(value) => bind(&time_as_text(db, *value)?),
        };
        bound.map_err(from_driver)?;
        highest = highest.max(number);
    }
    if highest < parameters.len() {
        return Err(reject(format_args!("it has no ${}, yet that is bound", parameters.len())));
    }
    let mut rows = prepared.raw_query();
    while rows.next().map_err(from_driver)?.is_some() {}
    statement.check_rows(db.changes())
}

/// In UTC, as `2026-01-31 23:59:59.999999`, which sorts rightly and suits SQLite's own functions.
fn time_as_text(db: &Connection, time: SystemTime) -> Result<String> {
    let micros = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => i64::try_from(after.as_micros()).unwrap_or(i64::MAX),
        Err(before) => i64::try_from(before.duration().as_micros()).map_or(i64::MIN, |span| -span),
    };
    let (seconds, fraction) = (micros.div_euclid(1_000_000), micros.rem_euclid(1_000_000));
    let mut format = db.prepare_cached("SELECT datetime(?, 'unixepoch')").map_err(from_driver)?;
    let text: Option<String> =
        format.query_row([seconds], |row| row.get(0)).map_err(from_driver)?;
    text.map(|text| format!("{text}.{fraction:06}")).ok_or_else(|| reject("a time is out of range"))
}

/// Some versions of `rusqlite` would ignore the second, and others prepare it, which runs a pragma.
fn has_second_statement(mut text: &str) -> bool {
    let mut has_ended = false;
    while let Some(first) = text.chars().next() {
        let rest = &text[first.len_utf8()..];
        let after =
            |rest: &'_ str, end: &str| rest.find(end).map_or(0, |at| rest.len() - at - end.len());
        let left = match first {
            '-' if rest.starts_with('-') => after(rest, "\n"),
            '/' if rest.starts_with('*') => after(&rest[1..], "*/"),
            _ if first == ';' || first.is_whitespace() => rest.len(),
            _ if has_ended => return true,
            '\'' | '"' | '`' => after(rest, &text[..1]),
            '[' => after(rest, "]"),
            _ => rest.len(),
        };
        has_ended |= first == ';';
        text = &text[text.len() - left..];
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_semicolon_ends_a_statement_only_outside_quotes_and_comments() {
        let one =
            ["a;", "a; -- b", "a; /* b */ ;", "a ';' \"b;c\" [d;e] `f;g` 'h'';é'", "a /* ; */ b"];
        assert_eq!(one.map(has_second_statement), [false; 5]);
        let two = ["a;b", "a ''; b", "a; -- \n b", "a /*/ */; b", "a; 'b'"];
        assert_eq!(two.map(has_second_statement), [true; 5]);
    }
}
