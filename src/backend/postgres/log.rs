//! The log of batches, which orders the writes of all processes.
//!
//! A batch is written under one lock, and takes the number after the last that its process has seen.
//! If that is not the last in the log, the transaction fails. So a write whose answer is lost can be
//! repeated as it is: it goes in once at most, and the log says whether it has.

use std::sync::Arc;
use std::time::SystemTime;

use futures::future::{join, join3};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_postgres::error::SqlState;

use super::super::{Batch, Failure, News, Notice};
use super::link::{Link, Result, Session, Trouble, pause_before, until};
use super::notices;
use super::statements::Statements;
use crate::Error;
use crate::change::Id;
use crate::random::random;

const APPEND: &str = "INSERT INTO transactors_batches (number, mark, last_id, notices) VALUES ( \
    (SELECT number + 1 FROM (SELECT * FROM transactors_batches ORDER BY number DESC LIMIT 1) last \
     WHERE (number, mark) = ($1::bigint, $2::bigint)), $3::bigint, $4::bigint, $5::text)";
/// A process that is further behind than this, or than `PRUNE` keeps, forgets all that it has cached.
const SINCE: &str = "SELECT number, mark, last_id, CASE WHEN number <= $1 THEN NULL \
    WHEN sum(octet_length(notices)) OVER (ORDER BY number DESC) < 8000000 THEN notices ELSE '' END \
    FROM transactors_batches \
    WHERE number >= least($1, (SELECT max(number) FROM transactors_batches)) \
    ORDER BY number DESC LIMIT 4096";
const PRUNE: &str = "DELETE FROM transactors_batches WHERE number < (SELECT number \
    FROM transactors_batches WHERE time > now() - interval '30 seconds' ORDER BY number LIMIT 1)";
const BATCHES_BETWEEN_PRUNINGS: i64 = 256;

/// One batch in the log.
#[derive(Clone, Copy)]
pub(super) struct Position {
    number: i64,
    /// Random, and so tells it from another of the same number.
    mark: i64,
    pub(super) last_id: Id,
}

impl Position {
    pub(super) async fn last(session: &Session) -> Result<Self> {
        let rows = session.query(SINCE, &[&i64::MAX]).await?;
        Self::of(rows.first())
    }

    fn of(row: Option<&tokio_postgres::Row>) -> Result<Self> {
        let row = row
            .ok_or(Trouble::Other(Error::unavailable("`transactors_batches` has been emptied")))?;
        Ok(Self { number: row.try_get(0)?, mark: row.try_get(1)?, last_id: Id(row.try_get(2)?) })
    }

    fn next(self, last_id: Option<Id>) -> Self {
        let last_id = self.last_id.max(last_id.unwrap_or_default());
        Self { number: self.number + 1, mark: random().cast_signed(), last_id }
    }

    /// Adds the statement that puts a batch after this one, and returns where that will be.
    pub(super) fn append(
        self,
        last_id: Option<Id>,
        notices: String,
        to: &mut Statements<'_>,
    ) -> Self {
        let next = self.next(last_id);
        let numbers = [self.number, self.mark, next.mark, next.last_id.0];
        let numbers = numbers.into_iter().map(|number| Box::new(number) as _);
        to.push(APPEND, numbers.chain([Box::new(notices) as _]).collect());
        next
    }
}

pub(super) struct Log {
    link: Link,
    /// Begins a transaction, and takes the lock.
    pub(super) begin: String,
    position: Mutex<Position>,
    /// The session that has done so in `catch_up`.
    locked: Mutex<Option<Arc<Session>>>,
}

/// One write, over all the connections that it takes.
struct Write<'a> {
    statements: Statements<'a>,
    position: Position,
    /// It has been sent whole, and no answer has come.
    is_in_doubt: bool,
    /// The server's process that it was last sent to.
    backend: Option<(i32, SystemTime)>,
}

impl Log {
    pub(super) fn new(link: Link, lock: i64, position: Position) -> Self {
        let begin = format!("BEGIN; SELECT pg_advisory_xact_lock({lock})");
        Self { link, begin, position: Mutex::new(position), locked: Mutex::default() }
    }

    pub(super) fn last_id(&self) -> Id {
        self.position.lock().last_id
    }

    pub(super) async fn catch_up(&self, lock: bool) -> Result<News> {
        let known = *self.position.lock();
        let read = |session: Arc<Session>| async move {
            let since = session.prepare(SINCE).await?;
            let begin = async {
                if lock { session.client.batch_execute(&self.begin).await } else { Ok(()) }
            };
            let (begun, rows) = join(begin, session.client.query(&since, &[&known.number])).await;
            let rows = begun.and(rows)?;
            let (last, first) = (Position::of(rows.first())?, Position::of(rows.last())?);
            let mut notices = vec![Notice::Everything];
            if (first.number, first.mark) == (known.number, known.mark) {
                let texts = rows.iter().filter_map(|row| row.try_get(3).ok());
                notices = texts.flat_map(notices::decode).collect();
            }
            *self.position.lock() = last;
            *self.locked.lock() = lock.then_some(session);
            Ok(News { notices, last_id: last.last_id })
        };
        self.link.run(read).await
    }

    pub(super) async fn write(&self, batch: &Batch) -> std::result::Result<(), Failure> {
        let (mut locked, limit) = (self.locked.lock().take(), self.link.connector.timeout);
        let began = Instant::now();
        if batch.is_empty() {
            return self.unlock(locked, began + limit / 2).await;
        }
        let mut statements = Statements::default();
        let known = *self.position.lock();
        let position = known.append(batch.last_id, notices::encode(batch), &mut statements);
        statements.add(batch);
        if position.number % BATCHES_BETWEEN_PRUNINGS == 0 {
            statements.push(PRUNE, Vec::new());
        }
        let mut write = Write { statements, position, is_in_doubt: false, backend: None };
        loop {
            let patience = (Instant::now() + limit / 2).min(began + limit + limit / 8);
            let trouble = match self.try_write(&mut write, locked.take(), patience).await {
                Ok(true) => break,
                Ok(false) => return Err(Failure::Overtaken),
                Err(trouble) => trouble,
            };
            let deadline = match trouble.is(&SqlState::LOCK_NOT_AVAILABLE) {
                // Another wait for the lock must end with the server's word, or it would be in doubt.
                true => Some(began + limit * 3 / 4),
                false => (write.is_in_doubt || trouble.is_loss()).then(|| began + limit),
            };
            if !pause_before(deadline.unwrap_or(began)).await {
                return Err(match write.is_in_doubt {
                    true => Failure::InDoubt(Error::in_doubt(trouble.describe())),
                    false => Failure::Refused(trouble.into()),
                });
            }
        }
        *self.position.lock() = position;
        Ok(())
    }

    /// If the lock has been lost meanwhile, what was read under it has to be confirmed again.
    async fn unlock(
        &self,
        locked: Option<Arc<Session>>,
        deadline: Instant,
    ) -> std::result::Result<(), Failure> {
        let Some(session) = locked else {
            return Ok(());
        };
        let ended =
            until(deadline, async { Ok(session.client.batch_execute("COMMIT").await?) }).await;
        ended.map_err(|_| {
            self.link.discard(&session);
            Failure::Overtaken
        })
    }

    /// Gives false if another batch has taken its number.
    async fn try_write(
        &self,
        write: &mut Write<'_>,
        locked: Option<Arc<Session>>,
        deadline: Instant,
    ) -> Result<bool> {
        let begin = locked.is_none().then_some(&*self.begin);
        let session = match locked {
            Some(session) => session,
            None => until(deadline, self.link.session()).await?,
        };
        let written = until(deadline, write.send(&session, begin)).await;
        written.inspect_err(|_| self.link.discard(&session))
    }
}

impl Write<'_> {
    /// The whole transaction goes out at once, so a process that freezes seldom holds the lock.
    async fn send(&mut self, session: &Session, begin: Option<&str>) -> Result<bool> {
        if let Some((pid, start)) = std::mem::replace(&mut self.backend, session.backend) {
            // It may hold the lock, and not know that its client has gone.
            let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
                WHERE (pid, backend_start) = ($1, $2) AND pid <> pg_backend_pid()";
            let _ = session.query(end, &[&pid, &start]).await;
        }
        let (client, prepared) = (&session.client, self.statements.prepare(session).await?);
        let was_in_doubt = std::mem::replace(&mut self.is_in_doubt, true);
        let begin = async {
            match begin {
                Some(begin) => client.batch_execute(begin).await,
                None => Ok(()),
            }
        };
        let (begun, executed, committed) = join3(
            begin,
            self.statements.execute(&prepared, client),
            client.batch_execute("COMMIT"),
        )
        .await;
        let (at, error) = match (begun, executed, committed) {
            (Err(error), ..) | (_, Ok(()), Err(error)) => (None, error),
            (_, Err((at, error)), _) => (Some(at), error),
            _ => return Ok(true),
        };
        let trouble = Trouble::from(error);
        // After a refusal, `COMMIT` rolls back.
        self.is_in_doubt = was_in_doubt || trouble.is_loss();
        match at == Some(0) && trouble.is(&SqlState::NOT_NULL_VIOLATION) {
            true if was_in_doubt => self.look_up(session).await,
            true => Ok(false),
            false => Err(trouble),
        }
    }

    async fn look_up(&self, session: &Session) -> Result<bool> {
        let sql = "SELECT mark FROM transactors_batches WHERE number = $1";
        let rows = session.query(sql, &[&self.position.number]).await?;
        let gone =
            || Trouble::Other(Error::unavailable("the log no longer tells whether it was written"));
        Ok(rows.first().ok_or_else(gone)?.try_get::<_, i64>(0)? == self.position.mark)
    }
}
