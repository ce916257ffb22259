//! Why an attempt to connect has failed, and the one error that several such come to.

use std::error::Error as _;
use std::io;

use tokio_postgres::error::{DbError, SqlState};

use super::host::Host;
use crate::backend::postgres::error::describe;
use crate::{Error, StoreErrorKind};

/// PgBouncer gives every error one SQLSTATE, so only these words tell a wrong setup from an outage.
const POOLER_REFUSALS: [&str; 6] = [
    "authentication failed",
    "login rejected",
    "no such database",
    "no such user",
    "SSL required",
    "unsupported startup parameter",
];

pub(super) struct Failure<'a> {
    pub(super) host: &'a Host,
    pub(super) cause: Cause,
}

pub(super) enum Cause {
    Lookup(io::Error),
    Timeout,
    Driver(tokio_postgres::Error),
}

impl Cause {
    fn describe(&self) -> String {
        match self {
            Self::Lookup(error) => error.to_string(),
            Self::Timeout => "no answer within the timeout".into(),
            Self::Driver(error) => describe(error),
        }
    }

    /// Whether a repeat would fail too.
    fn is_setup(&self) -> bool {
        let Self::Driver(error) = self else {
            return false;
        };
        match error.as_db_error() {
            // A bad value in `options`, rights, and a database that is missing.
            Some(refusal) => ["0A", "22", "3D", "42"].contains(&class(refusal)) || is_denial(error),
            None => is_denial(error) || is_unmet_demand(error),
        }
    }
}

/// Whether one side has turned the other down: for its password, its certificate, or a rule on TLS.
pub(super) fn is_denial(error: &tokio_postgres::Error) -> bool {
    match (error.as_db_error(), io_source(error)) {
        (Some(refusal), _) if *refusal.code() == SqlState::PROTOCOL_VIOLATION => {
            POOLER_REFUSALS.iter().any(|words| refusal.message().contains(words))
        }
        (Some(refusal), _) => class(refusal) == "28",
        (None, Some(io)) => io.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()),
        (None, None) => false,
    }
}

/// Whether the driver has given up by itself, for want of a password, TLS or channel binding.
pub(super) fn is_unmet_demand(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_none() && io_source(error).is_none() && !error.is_closed()
}

fn class(refusal: &DbError) -> &str {
    refusal.code().code().get(..2).unwrap_or_default()
}

fn io_source(error: &tokio_postgres::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

/// Tells of every failure. The first that shows a wrong setup, or else the first of all, gives the
/// kind and the source.
pub(super) fn into_error(failures: Vec<Failure<'_>>) -> Error {
    let mut lines: Vec<_> = failures
        .iter()
        .map(|Failure { host, cause }| format!("{host}: {}", cause.describe()))
        .collect();
    lines.dedup();
    let text = format!("cannot connect to PostgreSQL at {}", lines.join("; "));
    let chief = failures.into_iter().map(|failure| failure.cause).min_by_key(|c| !c.is_setup());
    let kind = match chief.as_ref().is_some_and(Cause::is_setup) {
        true => StoreErrorKind::Setup,
        false => StoreErrorKind::Unavailable,
    };
    match chief {
        Some(Cause::Driver(error)) => {
            Error::database(kind, text, error.code().map(|state| state.code().into()), error)
        }
        Some(Cause::Lookup(error)) => Error::database(kind, text, None, error),
        Some(Cause::Timeout) | None => Error::store(kind, text),
    }
}
