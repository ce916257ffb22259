//! The application's own SQL, as part of a block.

use std::sync::Arc;
use std::time::SystemTime;

use super::Store;
use super::codec::MOST_VALUE_BYTES;
use crate::table::{self, Parameter, Write};
use crate::{Error, Result, StoreErrorKind};

/// Both databases take at least so many.
const MOST_PARAMETERS: usize = 32_766;
/// No statement that begins with one of these can end a transaction.
const VERBS: [&str; 6] = ["INSERT", "UPDATE", "DELETE", "WITH", "MERGE", "REPLACE"];

/// An `INSERT`, `UPDATE` or `DELETE` on the application's own tables, from [`Store::sql`].
///
/// It is noted in the current block, and run in the database transaction that commits that block, in
/// the blocks' order. So it returns no rows, and its failure comes out of the block.
///
/// ```no_run
/// use transactors::{Store, atomic};
///
/// # async fn example(store: Store) -> transactors::Result<()> {
/// atomic(|| async {
///     store.outbox("receipts").push(7).await?;
///     let paid = store.sql("UPDATE invoices SET paid_at = $2 WHERE id = $1");
///     paid.bind(7).bind(store.now()).expect_rows(1).execute().await
/// })
/// .await
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "a statement does nothing until it is executed"]
pub struct Statement {
    store: Store,
    /// Or why a value could not be bound.
    statement: Result<table::Statement>,
}

impl Store {
    /// Begins a statement, which has `$1` for the first value that is bound, `$2` for the second and
    /// so on, on both databases. Its text is `'static` so that no user's text can get into it.
    pub fn sql(&self, statement: &'static str) -> Statement {
        let statement =
            table::Statement { text: statement, parameters: Vec::new(), expected_rows: None };
        Statement { store: self.clone(), statement: Ok(statement) }
    }
}

impl Statement {
    /// Gives the next parameter its value.
    pub fn bind(mut self, value: impl SqlValue) -> Self {
        self.statement = self.statement.and_then(|mut statement| {
            let number = statement.parameters.len() + 1;
            let refuse = |why| Error::misuse(format_args!("cannot bind ${number}: {why}"));
            if number > MOST_PARAMETERS {
                return Err(refuse("a statement may have 32,766 values"));
            }
            statement.parameters.push(value.convert().0.map_err(refuse)?);
            Ok(statement)
        });
        self
    }

    /// Has the block rejected unless the statement changes exactly so many rows.
    pub fn expect_rows(mut self, rows: u64) -> Self {
        if let Ok(statement) = &mut self.statement {
            statement.expected_rows = Some(rows);
        }
        self
    }

    /// Has the statement run, if the current block commits. Outside a block it is one of its own.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] on a `memory:` store, or for a value past its limit.
    /// [`Rejected`](StoreErrorKind::Rejected) for text that is no `INSERT`, `UPDATE` or `DELETE`.
    ///
    /// The outermost block ends with `Rejected` if the statement fails, breaks a deferred constraint,
    /// or changes another number of rows than expected. It ends with
    /// [`Unavailable`](StoreErrorKind::Unavailable) if another connection keeps a lock that the statement
    /// needs for the store's whole timeout.
    ///
    /// # Dropping the future
    ///
    /// As for [`atomic`](crate::atomic).
    pub async fn execute(self) -> Result<()> {
        let (core, statement) = (&self.store.open.core, Arc::new(self.statement?));
        if core.properties.is_in_memory {
            return Err(Error::misuse("a `memory:` store cannot run SQL. Use a `sqlite:` one"));
        }
        if !is_change(statement.text) {
            let why = "it is not an INSERT, UPDATE or DELETE";
            return Err(statement.explain(Error::store(StoreErrorKind::Rejected, why)));
        }
        core.write(|| [Write::Execute(statement.clone())]).await
    }
}

/// Whether its first word, after any comments, is one of [`VERBS`].
fn is_change(mut text: &str) -> bool {
    loop {
        text = text.trim_start();
        let comment = match text.split_at_checked(2) {
            // The databases disagree on whether a lone CR ends a comment, and on whether comments nest.
            Some(("--", rest)) => {
                rest.split_once('\n').filter(|(own, _)| !own.trim_end().contains('\r'))
            }
            Some(("/*", rest)) => {
                rest.split_once("*/").filter(|(own, _)| !format!("{own}*").contains("/*"))
            }
            _ => break,
        };
        text = comment.map_or("", |(_, rest)| rest);
    }
    let first = text.split(|letter: char| !letter.is_ascii_alphabetic()).next().unwrap_or_default();
    VERBS.iter().any(|verb| verb.eq_ignore_ascii_case(first))
}

/// A value that a [`Statement`] can bind.
///
/// | Type | PostgreSQL | SQLite |
/// | --- | --- | --- |
/// | `bool` | `boolean` | 0 or 1 |
/// | integers that fit in `i64`, `f32`, `f64` | any type that can read the number | a number, but not NaN |
/// | `str`, `String` | any type that can read the text, such as `uuid`, `numeric` or `jsonb` | text |
/// | `[u8]`, `[u8; N]`, `Vec<u8>` | `bytea` | a blob |
/// | `SystemTime` | `timestamptz` | text in UTC, as `2026-01-31 23:59:59.999999` |
/// | an `Option` of one, or a reference | null for `None` | null for `None` |
///
/// Text and bytes may have 16 MiB. The trait is sealed.
pub trait SqlValue: sealed::Convert {}

impl<T: sealed::Convert + ?Sized> SqlValue for T {}

mod sealed {
    #[expect(missing_debug_implementations, reason = "no user can name it")]
    pub struct Converted(pub(super) Result<super::Parameter, &'static str>);

    #[diagnostic::on_unimplemented(
        message = "`{Self}` cannot be bound in SQL",
        note = "bind a `bool`, number, text, bytes, `SystemTime`, or an `Option` of one"
    )]
    pub trait Convert {
        fn convert(&self) -> Converted;
    }
}

macro_rules! convert {
    ($($($type:ty),+ => |$value:ident| $conversion:expr;)+) => {$($(
        impl sealed::Convert for $type {
            fn convert(&self) -> sealed::Converted {
                let $value = self;
                sealed::Converted($conversion)
            }
        }
    )+)+};
}

convert! {
    bool => |value| Ok(Parameter::Bool(*value));
    i64 => |value| Ok(Parameter::Integer(*value));
    i8, i16, i32, u8, u16, u32 => |value| Ok(Parameter::Integer(i64::from(*value)));
    i128, isize, u64, u128, usize => |value| {
        i64::try_from(*value).map(Parameter::Integer).map_err(|_| "it does not fit in an `i64`")
    };
    f32 => |value| Ok(Parameter::Float(f64::from(*value)));
    f64 => |value| Ok(Parameter::Float(*value));
    str, String => |value| check_size(value.len()).map(|()| Parameter::Text(value[..].into()));
    [u8], Vec<u8> => |value| check_size(value.len()).map(|()| Parameter::Bytes(value[..].into()));
    SystemTime => |value| check_range(*value).map(Parameter::Time);
}

fn check_size(bytes: usize) -> Result<(), &'static str> {
    if bytes <= MOST_VALUE_BYTES { Ok(()) } else { Err("it is too large: the limit is 16 MiB") }
}

/// The driver for PostgreSQL would let a time far outside these years wrap around.
fn check_range(time: SystemTime) -> Result<SystemTime, &'static str> {
    let is_within = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_secs() < 253_402_300_800,
        Err(before) => before.duration().as_secs() < 62_135_596_800,
    };
    if is_within { Ok(time) } else { Err("it is not within the years 1 to 9999") }
}

impl<const N: usize> sealed::Convert for [u8; N] {
    fn convert(&self) -> sealed::Converted {
        self[..].convert()
    }
}

impl<T: sealed::Convert> sealed::Convert for Option<T> {
    fn convert(&self) -> sealed::Converted {
        self.as_ref().map_or(sealed::Converted(Ok(Parameter::Null)), T::convert)
    }
}

impl<T: sealed::Convert + ?Sized> sealed::Convert for &T {
    fn convert(&self) -> sealed::Converted {
        T::convert(self)
    }
}
