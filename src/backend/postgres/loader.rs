//! Reading rows by their keys. Those that are asked for during one query go together in the next.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::super::Answer;
use super::columns::escape;
use super::link::{self, Link};
use crate::change::Text;
use crate::{Error, Result};

const ROWS_AT_ONCE: usize = 256;

type Request<const N: usize> = ([Text; N], oneshot::Sender<Result<Option<Row>>>);

/// For a key of `N` texts.
pub(super) struct Loader<const N: usize>(mpsc::UnboundedSender<Request<N>>);

impl<const N: usize> Loader<N> {
    /// `sql` takes an array for each part of the key, and gives each row's place in them as `place`.
    pub(super) fn start(link: Arc<Link>, sql: &'static str) -> Self {
        let (sender, mut requests) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while requests.recv_many(&mut batch, ROWS_AT_ONCE).await > 0 {
                batch.retain(|(_, answer): &Request<N>| !answer.is_closed());
                let mut found = fetch(&link, sql, &batch).await.map_err(Error::from);
                for (at, (_, answer)) in batch.drain(..).enumerate() {
                    let _ = answer
                        .send(found.as_mut().map(|rows| rows[at].take()).map_err(|e| e.clone()));
                }
            }
        });
        Self(sender)
    }

    pub(super) fn load<T: 'static>(
        &self,
        key: [Text; N],
        read: fn(&Row) -> link::Result<T>,
    ) -> Answer<Option<T>> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send((key, answer));
        Box::pin(async move {
            let row = answered.await.unwrap_or(Err(Error::Closed))?;
            Ok(row.as_ref().map(read).transpose()?)
        })
    }
}

async fn fetch<const N: usize>(
    link: &Link,
    sql: &'static str,
    batch: &[Request<N>],
) -> link::Result<Vec<Option<Row>>> {
    let mut found: Vec<_> = batch.iter().map(|_| None).collect();
    if batch.is_empty() {
        return Ok(found);
    }
    let columns: [Vec<_>; N] =
        std::array::from_fn(|part| batch.iter().map(|(key, _)| escape(&key[part])).collect());
    let columns = &columns.each_ref().map(|column| column as &(dyn ToSql + Sync));
    for row in link.run(|session| async move { session.query(sql, columns).await }).await? {
        let place = usize::try_from(row.try_get::<_, i64>("place")? - 1).ok();
        if let Some(slot) = place.and_then(|place| found.get_mut(place)) {
            *slot = Some(row);
        }
    }
    Ok(found)
}
