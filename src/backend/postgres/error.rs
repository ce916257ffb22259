//! The driver's errors, as the store's.

use std::error::Error as _;

use tokio_postgres::error::Severity;

use crate::{Error, StoreErrorKind};

/// Keeps the driver's error as the source.
pub(super) fn from_driver(error: tokio_postgres::Error) -> Error {
    let code = error.code().map(|state| state.code().to_owned());
    let kind = match &code {
        Some(code) => kind_of(code),
        None if is_disconnection(&error) => StoreErrorKind::Unavailable,
        None => StoreErrorKind::Setup,
    };
    Error::database(kind, format_args!("PostgreSQL: {}", describe(&error)), code, error)
}

/// The classes are those of the appendix "PostgreSQL Error Codes".
fn kind_of(sql_state: &str) -> StoreErrorKind {
    match sql_state.get(..2).unwrap_or_default() {
        // Connections, transactions, resources, locks, cancellations, and the server's own faults.
        "08" | "25" | "26" | "34" | "40" | "53" | "55" | "57" | "58" | "72" | "XX" => {
            StoreErrorKind::Unavailable
        }
        // Features, roles, rights, and databases, schemas or tables that are missing.
        "0A" | "0L" | "0P" | "28" | "3D" | "3F" | "42" | "F0" => StoreErrorKind::Setup,
        // Data, constraints, limits, and whatever a trigger raises.
        _ => StoreErrorKind::Rejected,
    }
}

/// Whether the connection has gone, rather than one statement having been refused.
pub(super) fn is_disconnection(error: &tokio_postgres::Error) -> bool {
    match error.as_db_error() {
        Some(refusal) => refusal.parsed_severity() != Some(Severity::Error),
        None => {
            error.is_closed() || error.source().is_some_and(|cause| cause.is::<std::io::Error>())
        }
    }
}

/// The driver's own text leaves out the cause.
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    if let Some(refusal) = error.as_db_error() {
        return format!("{} ({})", refusal.message(), refusal.code().code());
    }
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
