//! The driver's errors, as the store's.

use rusqlite::ErrorCode::*;

use crate::{Error, StoreErrorKind};

/// Keeps the driver's error as the source.
pub(super) fn from_driver(error: rusqlite::Error) -> Error {
    let kind = match (error.sqlite_error_code(), &error) {
        (Some(ConstraintViolation | TooBig | TypeMismatch), _) => StoreErrorKind::Rejected,
        (Some(DatabaseBusy | DatabaseLocked | FileLockingProtocolFailed | SchemaChanged), _)
        | (Some(DiskFull | SystemIoFailure | OutOfMemory | OperationInterrupted), _) => {
            StoreErrorKind::Unavailable
        }
        (_, rusqlite::Error::InvalidColumnType(..))
        | (_, rusqlite::Error::FromSqlConversionFailure(..)) => StoreErrorKind::Undecodable,
        _ => StoreErrorKind::Setup,
    };
    let code = extended_code(&error).map(|code| code.to_string());
    Error::database(kind, format!("SQLite: {error}"), code, error)
}

pub(super) fn extended_code(error: &rusqlite::Error) -> Option<i32> {
    error.sqlite_error().map(|error| error.extended_code.into())
}

pub(super) fn from_system(error: std::io::Error) -> Error {
    let kind = match error.kind() {
        std::io::ErrorKind::StorageFull => StoreErrorKind::Unavailable,
        _ => StoreErrorKind::Setup,
    };
    Error::database(kind, error.to_string(), None, error)
}
