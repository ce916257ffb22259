//! Finding a store's schema, and making its tables and functions or bringing them up to date.

use tokio_postgres::Row;
use tokio_postgres::types::Type as SqlType;

use super::connect::Connection;
use super::error::from_driver;
use super::history::Position;
use super::pipeline::{self, BEGIN, Bounds, Statement, lock_timeout_ms, only_row};
use super::routines::{MARKER, Routines};
use super::values::field;
use crate::backend::Role;
use crate::backend::sql::{FORMAT, check_format, list, require_latest, setup};
use crate::{Error, Result};

/// A migration never changes once it is released.
const MIGRATIONS: [&str; FORMAT] =
    [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];

/// The key of the advisory lock under which every release makes and migrates stores.
const SETUP_LOCK: i64 = 0x7472_6178 << 32;

const DUPLICATE_TABLE: &str = "42P07";
const UNDEFINED_COLUMN: &str = "42703";

/// Returns the store's schema, quoted and with a dot, and the last entry of its log. If it fails, the
/// caller must close the connection.
pub(super) async fn open(
    connection: &Connection,
    timeout_ms: i64,
    role: Role,
) -> Result<(String, Position)> {
    let limit = format!("SET LOCAL lock_timeout = {}", lock_timeout_ms(timeout_ms));
    let alone = Session { connection, limit: Some(&limit) };
    let schema = Schema::find(alone).await?;
    match schema.inspect(alone).await? {
        (FORMAT, true) => {}
        // The functions of any release of this format will do.
        (applied, _) if role == Role::Operator => require_latest(applied)?,
        _ => schema.migrate(Session { connection, limit: None }, &limit, timeout_ms).await?,
    }
    let prefix = schema.prefix;
    let statements = [
        limit,
        format!("SELECT * FROM {prefix}transactors_head({FORMAT})"),
        "SET LOCAL synchronous_commit = off".into(),
        // A lease that has lapsed tells that its holder has died, so it stays for a while.
        format!(
            "DELETE FROM {prefix}transactors_claims WHERE id = ANY (ARRAY ( \
             SELECT id FROM {prefix}transactors_claims WHERE until < now() - interval '1 day' \
             FOR UPDATE SKIP LOCKED))"
        ),
    ];
    let statements = statements.map(|sql| Statement::new(|_| sql));
    // An operator may have no right to write.
    let statements = if role == Role::Operator { &statements[..2] } else { &statements };
    let rows = pipeline::send(connection, statements, Bounds::WHOLE).await.into_rows()?;
    Ok((prefix, Position::of(only_row(&rows[1..])?, 0)?))
}

#[derive(Clone, Copy)]
struct Session<'a> {
    connection: &'a Connection,
    /// The statement that limits lock waits. If it is given, each query is a transaction of its own.
    limit: Option<&'a str>,
}

impl Session<'_> {
    async fn query(self, statement: Statement<'_>) -> Result<Vec<Row>> {
        let limit = self.limit.map(|limit| Statement::new(|_| limit.into()));
        let bounds = Bounds { begins: limit.is_some(), commits: limit.is_some() };
        let statements = Vec::from_iter(limit.into_iter().chain([statement]));
        let replies = pipeline::send(self.connection, &statements, bounds);
        Ok(replies.await.into_rows().map_err(explain_strange_table)?.pop().unwrap_or_default())
    }

    async fn execute(self, sql: &str) -> Result<()> {
        let outcome = self.connection.client.batch_execute(sql).await;
        outcome.map_err(from_driver).map_err(explain_strange_table)
    }
}

fn explain_strange_table(error: Error) -> Error {
    match error.sql_state() {
        Some(DUPLICATE_TABLE | UNDEFINED_COLUMN) => {
            error.context("it is not a store, yet has a table of one's name")
        }
        _ => error,
    }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

struct Schema {
    name: String,
    prefix: String,
    routines: Routines,
}

impl Schema {
    /// Takes the first schema in the search path, where PostgreSQL would make a table.
    async fn find(session: Session<'_>) -> Result<Self> {
        let sql = "SELECT current_schema()::text, current_setting('server_encoding'), ( \
            SELECT nspname::text FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace \
            WHERE pg_class.oid = to_regclass('transactors_store'))";
        let rows = [session.query(Statement::new(|_| sql.into())).await?];
        let row = only_row(&rows)?;
        let encoding: &str = field(row, 1)?;
        if !["UTF8", "SQL_ASCII"].contains(&encoding) {
            return Err(setup(format_args!(
                "its encoding is {encoding}, and a key may be any UTF8"
            )));
        }
        let missing =
            || setup("its `search_path` names no schema that exists, and that it may use");
        let schema = Self::new(field::<Option<&str>>(row, 0)?.ok_or_else(missing)?);
        let visible = field::<Option<&str>>(row, 2)?.filter(|name| *name != schema.name);
        if let Some(other) = visible.map(Self::new)
            && other.format(session).await.is_ok_and(|format| format == 1)
        {
            // Format 1 used any store in the path. Neither taking it nor hiding it would be safe.
            return Err(setup(format_args!(
                "its `search_path` begins with {:?}, which has no store, and goes on to {:?}, which \
                 has one of an earlier release. Put that first to use it, or leave it out to make \
                 a new one",
                schema.name, other.name
            )));
        }
        Ok(schema)
    }

    fn new(name: &str) -> Self {
        let prefix = quote(name) + ".";
        Self { name: name.into(), routines: Routines::new(&prefix), prefix }
    }

    async fn format(&self, session: Session<'_>) -> Result<i64> {
        let sql = format!("SELECT format::bigint FROM {}transactors_store", self.prefix);
        let rows = session.query(Statement::new(|_| sql)).await?;
        rows.first().map_or(Ok(0), |row| field(row, 0))
    }

    /// The signatures of the functions here whose text begins with `marker`.
    async fn routines(&self, session: Session<'_>, marker: &str) -> Result<Vec<String>> {
        let statement = Statement::new(|bound| {
            let [name, marker] = [&*self.name, marker].map(|text| bound.bind(text, SqlType::TEXT));
            format!(
                "SELECT pg_proc.oid::regprocedure::text FROM pg_proc \
                 JOIN pg_namespace ON pg_namespace.oid = pronamespace \
                 WHERE nspname = {name} AND proname LIKE 'transactors%' AND starts_with(prosrc, {marker})"
            )
        });
        session.query(statement).await?.iter().map(|row| field(row, 0)).collect()
    }

    /// How many migrations it has had, and whether it has this release's functions.
    async fn inspect(&self, session: Session<'_>) -> Result<(usize, bool)> {
        let find = Statement::new(|bound| {
            format!(
                "SELECT FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace \
                 WHERE nspname = {} AND relname = 'transactors_store'",
                bound.bind(&*self.name, SqlType::TEXT)
            )
        });
        if session.query(find).await?.is_empty() {
            return Ok((0, false));
        }
        let applied = check_format(self.format(session).await?)?;
        let routines = self.routines(session, &self.routines.marker).await?;
        Ok((applied, routines.len() == self.routines.count))
    }

    /// Applies the missing migrations and installs the functions, in one transaction.
    async fn migrate(&self, session: Session<'_>, limit: &str, timeout_ms: i64) -> Result<()> {
        // A migration that waits for a table holds up the running processes, so it does not wait long.
        let begin = format!(
            "{BEGIN}; {limit}; SET LOCAL statement_timeout = 0; \
             SET LOCAL idle_in_transaction_session_timeout = {}; SET LOCAL search_path = {}; \
             SET LOCAL check_function_bodies = off; \
             SELECT pg_advisory_xact_lock({SETUP_LOCK}); SET LOCAL lock_timeout = {}",
            (timeout_ms / 2).max(1),
            quote(&self.name),
            (timeout_ms / 10).max(1),
        );
        session.execute(&begin).await?;
        // Another process may have been quicker.
        let (applied, has_routines) = self.inspect(session).await?;
        if (1..FORMAT).contains(&applied) {
            session.execute("LOCK transactors_store IN EXCLUSIVE MODE").await?;
        }
        for migration in &MIGRATIONS[applied..] {
            session.execute(migration).await?;
        }
        if !has_routines {
            let old = self.routines(session, MARKER).await?;
            if !old.is_empty() {
                session.execute(&format!("DROP FUNCTION {}", list(old))).await?;
            }
            session.execute(&self.routines.definitions).await?;
        }
        session.execute("COMMIT").await
    }
}
