//! Reading rows. The reads that wait go together in one transaction, and so in one round trip.

use std::sync::Arc;
use std::time::Duration;
use std::{iter, slice};

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row as SqlRow;

use super::history::{KnownHistory, Position};
use super::link::{Link, Server};
use super::pipeline::{self, Bounds, Statement, lock_timeout_ms, only_row};
use super::values::{convert, field, kinds};
use crate::backend::format::TABLES;
use crate::backend::sql::{FORMAT, list};
use crate::backend::{Answer, Direction, Found, Page, Scan, Size};
use crate::table::{Row, RowKey, Table, Type};
use crate::{Error, Result};

const READS_AT_ONCE: usize = 256;
/// A transaction that takes longer is overlapped by the next, or a read that has just missed it would
/// wait for two round trips. On a quick network, more reads go together if none is.
const OVERLAP_AFTER: Duration = Duration::from_millis(1);
const TRANSACTIONS_AT_ONCE: usize = 4;

type Reply<T> = oneshot::Sender<Result<T>>;

enum Request {
    Get(RowKey, Reply<Option<Found>>),
    Scan(Scan, Reply<Page>),
}

pub(super) struct Reader(mpsc::UnboundedSender<Request>);

/// The reads of one transaction.
struct Reads {
    size: Size,
    gets: Vec<Gets>,
    scans: Vec<(Scan, Reply<Page>)>,
}

/// The gets from one table, which take one statement.
struct Gets {
    table: &'static Table,
    keys: Vec<Row>,
    replies: Vec<Reply<Option<Found>>>,
}

impl Reader {
    pub(super) fn start(link: Arc<Link>, history: Arc<KnownHistory>, size: Size) -> Self {
        let (sender, mut requests) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(TRANSACTIONS_AT_ONCE));
        tokio::spawn(async move {
            let mut previous = None;
            while let Some(first) = requests.recv().await {
                if let Some((transaction, began)) = previous.take() {
                    drop(timeout_at(began + OVERLAP_AFTER, transaction).await);
                }
                let permit = room.clone().acquire_owned().await;
                let waiting = iter::once(first).chain(iter::from_fn(|| requests.try_recv().ok()));
                let reads = Reads::new(waiting.take(READS_AT_ONCE), size);
                let (link, history) = (link.clone(), history.clone());
                let run = async move { (reads.run(&link, &history).await, drop(permit)) };
                previous = Some((tokio::spawn(run), Instant::now()));
            }
        });
        Self(sender)
    }

    pub(super) fn get(&self, key: RowKey) -> Answer<Option<Found>> {
        self.ask(|reply| Request::Get(key, reply))
    }

    pub(super) fn scan(&self, scan: Scan) -> Answer<Page> {
        self.ask(|reply| Request::Scan(scan, reply))
    }

    fn ask<T: Send + 'static>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Answer<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(request(reply));
        Box::pin(async { answer.await.unwrap_or(Err(Error::Closed)) })
    }
}

impl Reads {
    /// Leaves out the requests that nobody waits for any more.
    fn new(requests: impl Iterator<Item = Request>, size: Size) -> Self {
        let gets = TABLES.map(|table| Gets { table, keys: Vec::new(), replies: Vec::new() });
        let mut reads = Self { size, gets: gets.into(), scans: Vec::new() };
        for request in requests {
            match request {
                Request::Get(key, reply) if !reply.is_closed() => {
                    if let Some(gets) = reads.gets.iter_mut().find(|gets| gets.table == key.table) {
                        gets.keys.push(key.values());
                        gets.replies.push(reply);
                    }
                }
                Request::Scan(scan, reply) if !reply.is_closed() => reads.scans.push((scan, reply)),
                _ => {}
            }
        }
        reads.gets.retain(|gets| !gets.keys.is_empty());
        reads
    }

    async fn run(self, link: &Link, history: &KnownHistory) {
        if self.gets.is_empty() && self.scans.is_empty() {
            return;
        }
        let statements = self.statements(&link.server);
        let fetched = link.run(None, async |connection| {
            let began_at = history.position();
            let replies = pipeline::send(&connection, &statements, Bounds::WHOLE).await;
            let mut answers = replies.into_rows()?;
            for rows in &mut answers {
                // Each begins with the log's last entry, which tells what history the rest is from.
                let head = only_row(slice::from_ref(rows))?;
                history.check_read(began_at, Position::of(head, head.len().saturating_sub(2))?)?;
                rows.remove(0);
            }
            Ok(answers)
        });
        let mut fetched = fetched.await.map(Vec::into_iter);
        drop(statements);
        let mut next = || match &mut fetched {
            Ok(rows) => Ok(rows.next().unwrap_or_default()),
            Err(error) => Err(error.clone()),
        };
        for gets in self.gets {
            gets.answer(next(), self.size);
        }
        for (scan, reply) in self.scans {
            let columns = scan.index.selected();
            let row = |row: &SqlRow| sized(row, columns.iter().map(|column| column.1));
            let _ = reply.send(next().and_then(|rows| Page::gather(&scan, rows.iter().map(row))));
        }
    }

    fn statements(&self, server: &Server) -> Vec<Statement<'_>> {
        let schema = &server.schema;
        let caller = format!("{FORMAT}, '{}'", lock_timeout_ms(server.timeout_ms()));
        let gets = self.gets.iter().map(|Gets { table, keys, .. }| {
            Statement::new(|bound| {
                let (name, bytes) = (table.name, self.size.bytes());
                let keys = bound.rows(kinds(table.key()), &Vec::from_iter(keys));
                format!("SELECT * FROM {schema}transactors_get_{name}({bytes}, {keys}, {caller})")
            })
        });
        let scans = self.scans.iter().map(|(scan, _)| {
            let Scan { index, fixed, first, end, most_rows, most_bytes } = scan;
            let (verb, limits) = match end {
                None => ("scan", format!("{most_bytes}, {most_rows}")),
                Some((_, Direction::Forward)) => ("forward", most_rows.to_string()),
                Some((_, Direction::Backward)) => ("backward", most_rows.to_string()),
            };
            let columns = index.columns().chain(index.ordered.iter().copied());
            let values = columns.zip(fixed.iter().chain(first).chain(end.iter().map(|end| &end.0)));
            Statement::new(|bound| {
                let values =
                    values.map(|(name, value)| bound.value(index.table.column(name).1, value));
                let (name, values) = (index.name, list(values));
                format!(
                    "SELECT * FROM {schema}transactors_{verb}_{name}({limits}, {values}, {caller})"
                )
            })
        });
        gets.chain(scans).collect()
    }
}

impl Gets {
    fn answer(self, rows: Result<Vec<SqlRow>>, size: Size) {
        let found = rows.and_then(|rows| self.in_order(rows, size));
        let mut found = found.map(Vec::into_iter);
        for reply in self.replies {
            let _ = reply.send(match &mut found {
                Ok(found) => Ok(found.next().flatten()),
                Err(error) => Err(error.clone()),
            });
        }
    }

    /// Each row comes with the place of its key, from 1.
    fn in_order(&self, rows: Vec<SqlRow>, size: Size) -> Result<Vec<Option<Found>>> {
        let mut found = vec![None; self.keys.len()];
        for row in rows {
            let (values, bytes) = sized(&row, kinds(self.table.columns))?;
            let place = usize::try_from(field::<i64>(&row, values.len() + 1)? - 1).ok();
            if let Some(slot) = place.and_then(|place| found.get_mut(place)) {
                *slot = Some(Found::new(self.table, values, bytes, size.bytes()));
            }
        }
        Ok(found)
    }
}

/// Converts a row, and gives the size of its payload, which comes after the columns.
fn sized(row: &SqlRow, kinds: impl Iterator<Item = Type>) -> Result<(Row, usize)> {
    let values = convert(row, kinds)?;
    let bytes = field::<i64>(row, values.len())?;
    Ok((values, bytes.try_into().unwrap_or(usize::MAX)))
}
