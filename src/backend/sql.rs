//! What the SQLite and PostgreSQL backends share: the format's number, pieces of SQL, and threads.

use std::fmt::Display;

pub(super) use super::format::FORMAT;
use super::format::TABLES;
use super::{Filter, Rank, Tally};
use crate::table::Column;
use crate::{Error, Result, StoreErrorKind};

/// How many migrations a store of this format has had. Refuses one that this release does not know.
pub(super) fn check_format(format: i64) -> Result<usize> {
    match usize::try_from(format) {
        Ok(known @ 1..=FORMAT) => Ok(known),
        Ok(0) | Err(_) => {
            Err(setup(format_args!("it is not a store: its format version is {format}")))
        }
        Ok(_) => Err(setup(format_args!(
            "it is a newer store, of format version {format}, and this release knows up to {FORMAT}"
        ))),
    }
}

/// For an operator, who neither makes a store nor migrates one.
pub(super) fn require_latest(applied: usize) -> Result<()> {
    match applied {
        FORMAT => Ok(()),
        0 => Err(setup("there is no store there")),
        _ => Err(setup(format_args!(
            "it has format version {applied}, and this release needs {FORMAT}. Start a service of \
             this release first, which migrates it"
        ))),
    }
}

pub(super) fn setup(why: impl Display) -> Error {
    Error::store(StoreErrorKind::Setup, why)
}

/// Only for names and expressions from the format. Users' text is bound.
pub(super) fn join(parts: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    Vec::from_iter(parts.into_iter().map(|part| part.to_string())).join(separator)
}

pub(super) fn list(parts: impl IntoIterator<Item = impl Display>) -> String {
    join(parts, ", ")
}

pub(super) fn names<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    list(columns.into_iter().map(|column| column.0))
}

/// The size of a row's payload. Neither database reads a value to learn its length.
pub(super) fn payload_bytes(columns: &[&Column]) -> String {
    let payload = columns.iter().filter(|column| column.1.is_payload());
    let lengths = payload.map(|column| format!("coalesce(octet_length({}), 0)", column.0));
    join(std::iter::once("0".to_owned()).chain(lengths), " + ")
}

/// The columns, with null for the payload unless `fits` is true.
pub(super) fn whole_or_stub(columns: &[&Column], fits: &str) -> String {
    list(columns.iter().map(|Column(name, kind)| match kind.is_payload() {
        true => format!("CASE WHEN {fits} THEN {name} END"),
        false => (*name).to_owned(),
    }))
}

/// What an upsert does to a row that is there. `columns` are those that are not in the key.
pub(super) fn on_conflict(columns: &[Column]) -> String {
    let updates = columns.iter().map(|Column(name, _)| format!("{name} = excluded.{name}"));
    if columns.is_empty() {
        "DO NOTHING".into()
    } else {
        format!("DO UPDATE SET {}", list(updates))
    }
}

/// Asks whether any table has a row. `schema` is empty, or ends in a dot.
pub(super) fn is_used(schema: &str) -> String {
    let each =
        TABLES.map(|table| format!("EXISTS (SELECT 1 FROM {schema}transactors_{})", table.name));
    format!("SELECT {}", each.join(" OR "))
}

/// Gives each group's values, its count and its earliest time. `schema` is empty, or ends in a dot.
pub(super) fn tally(schema: &str, tally: &Tally) -> String {
    let Tally { table, groups, time, filter, rank, most_groups } = *tally;
    let value = |Column(name, kind): &Column| match kind.is_payload() {
        true => format!("substr({name}, 1, {}), ", Tally::CHARACTERS),
        false => format!("{name}, "),
    };
    let (values, time) =
        (join(tally.columns().map(value), ""), time.unwrap_or("CAST(NULL AS bigint)"));
    let filter = match filter {
        Filter::All => "true".into(),
        Filter::Until(latest) => format!("{time} <= {latest}"),
        Filter::Having(column) => format!("{column} IS NOT NULL"),
    };
    let grouping = match groups.len() {
        0 => String::new(),
        count => format!("GROUP BY {}", list(1..=count)),
    };
    let order = match rank {
        Rank::Largest => "size DESC",
        Rank::Oldest => "earliest",
    };
    format!(
        "SELECT {values}count(*) AS size, min({time}) AS earliest FROM {schema}transactors_{} \
         WHERE {filter} {grouping} ORDER BY {order} LIMIT {most_groups}",
        table.name
    )
}

pub(super) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(work);
    let refuse = |error| Error::unavailable(format_args!("cannot start a thread: {error}"));
    spawned.map(drop).map_err(refuse)
}
