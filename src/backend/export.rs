//! A store's contents on their way to another, a portion at a time.

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use tokio::sync::mpsc;

use crate::table::{Row, Table};
use crate::{Error, Result, StoreErrorKind};

const PORTION_BYTES: usize = 1 << 20;
/// What a row is taken to need besides its payload.
const ROW_BYTES: usize = 256;

pub(crate) type Contents = BoxStream<'static, Result<Portion>>;

pub(crate) enum Portion {
    /// The last id that the store has given out.
    LastId(i64),
    Rows(&'static Table, Vec<Row>),
}

pub(super) fn not_empty() -> Error {
    Error::store(StoreErrorKind::Setup, "the store to copy to is not empty")
}

/// Feeds [`Contents`] from the thread or task that reads them. Its methods fail once nobody wants
/// the rest.
pub(super) struct Exporter {
    rows: Vec<Row>,
    bytes: usize,
    /// `None` marks the end, so that an exporter that dies is not taken to have finished.
    portions: mpsc::Sender<Result<Option<Portion>>>,
}

impl Exporter {
    pub(super) fn new() -> (Self, Contents) {
        let (portions, receiver) = mpsc::channel::<Result<Option<Portion>>>(2);
        let contents = stream::try_unfold(receiver, |mut receiver| async {
            let cut_short = || Err(Error::unavailable("the store to copy has stopped answering"));
            Ok(receiver.recv().await.unwrap_or_else(cut_short)?.map(|next| (next, receiver)))
        });
        (Self { rows: Vec::new(), bytes: 0, portions }, contents.boxed())
    }

    pub(super) async fn send(&self, portion: Portion) -> Result<()> {
        self.portions.send(Ok(Some(portion))).await.map_err(|_| Error::Closed)
    }

    /// Call `flush` before the first row of another table.
    pub(super) async fn add(&mut self, table: &'static Table, row: Row) -> Result<()> {
        self.bytes += ROW_BYTES + table.payload_bytes(&row);
        self.rows.push(row);
        if self.bytes >= PORTION_BYTES { self.flush(table).await } else { Ok(()) }
    }

    pub(super) async fn flush(&mut self, table: &'static Table) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        if rows.is_empty() { Ok(()) } else { self.send(Portion::Rows(table, rows)).await }
    }

    pub(super) async fn finish(self, outcome: Result<()>) {
        let _ = self.portions.send(outcome.map(|()| None)).await;
    }
}
