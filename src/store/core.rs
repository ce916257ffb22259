//! What all parts of an open store share.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use futures::future::{Either, select};
use tokio::sync::{SetOnce, watch};

use super::cache::Cache;
use super::clock::Clock;
use super::mail::Desk;
use super::outbox::Outboxes;
use super::row::{AnyRow, Row};
use super::stored::Kind;
use super::writer::Queue;
use crate::backend::{Answer, Backend, Notice, RowId};
use crate::change::{Change, Id};
use crate::random::random;
use crate::txn::{Effects, Txn, context};
use crate::{Error, Result, TVar, atomic, timer};

/// So many timers, results and the like are cached, besides the states.
const OTHER_ROWS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) cache: usize,
    pub(super) timeout: Duration,
    pub(super) remember: Duration,
}

pub(super) struct Core {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) kinds: Vec<Kind>,
    pub(super) settings: Settings,
    pub(super) clock: Clock,
    states: Cache,
    others: Cache,
    pub(super) queue: Queue,
    pub(super) desk: Desk,
    pub(super) outboxes: Outboxes,
    /// Changes whenever an outbox may have more to deliver.
    pub(super) items: watch::Sender<()>,
    next_setting: AtomicI64,
    /// A write has outlasted the timeout, and may yet happen.
    pub(super) is_stuck: AtomicBool,
    closing: SetOnce<()>,
    pub(super) closed: SetOnce<Result<()>>,
}

impl Core {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        kinds: Vec<Kind>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new_cyclic(|own| Self {
            clock: Clock::new(backend.is_in_memory()),
            backend,
            kinds,
            settings,
            states: Cache::new(settings.cache),
            others: Cache::new(settings.cache.min(OTHER_ROWS)),
            queue: Queue::new(own),
            desk: Desk::default(),
            outboxes: Outboxes::default(),
            items: watch::Sender::new(()),
            next_setting: AtomicI64::new((random() >> 2).cast_signed()),
            is_stuck: AtomicBool::new(false),
            closing: SetOnce::new(),
            closed: SetOnce::new(),
        })
    }

    /// Tells a timer's setting from those before it, and keeps timers of one time in order.
    pub(super) fn next_setting(&self) -> Id {
        Id(self.next_setting.fetch_add(1, Relaxed))
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.initialized()
    }

    pub(super) fn begin_closing(&self) {
        if self.closing.set(()).is_ok() {
            self.queue.wake_writer();
        }
    }

    /// Gives `None` if the store begins to close first.
    pub(super) async fn while_open<F: Future>(&self, work: F) -> Option<F::Output> {
        match select(pin!(self.closing.wait()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((output, _)) => Some(output),
        }
    }

    pub(super) fn no_answer(&self) -> String {
        format!("the store has not answered within its timeout of {:?}", self.settings.timeout)
    }

    /// Whether it takes reads and writes.
    pub(super) fn check(&self) -> Result<()> {
        if self.is_closing() {
            return Err(Error::Closed);
        }
        if self.is_stuck.load(SeqCst) { Err(Error::unavailable(self.no_answer())) } else { Ok(()) }
    }

    pub(super) async fn read<T>(&self, read: impl FnOnce(&dyn Backend) -> Answer<T>) -> Result<T> {
        self.check()?;
        // A little longer than a database that has its own timeout, and can say more.
        let limit = self.settings.timeout.saturating_add(self.settings.timeout / 4);
        let answer = timer::within(limit, read(&*self.backend)).await;
        self.check()?;
        answer.unwrap_or_else(|| Err(Error::unavailable(self.no_answer())))
    }

    /// Makes the store the current block's. Call it first in every block.
    pub(super) fn enlist(self: &Arc<Self>) -> Result<()> {
        if self.is_closing() {
            return Err(note_refusal(Error::Closed));
        }
        context::with(|log| log.map_or(Ok(()), |log| log.enlist(self)))
    }

    /// One change, in the current block or else in one of its own.
    pub(super) async fn change(self: &Arc<Self>, change: impl Fn() -> Change) -> Result<()> {
        atomic(|| std::future::ready(self.enlist().map(|()| note(change())))).await
    }

    /// Waits until the blocks that are prepared now have been decided.
    pub(super) async fn flush(self: &Arc<Self>) {
        let _ = self.change(|| Change::Flush).await;
    }

    fn cache(&self, id: &RowId) -> &Cache {
        if matches!(id, RowId::State(_)) { &self.states } else { &self.others }
    }

    pub(super) fn row<V: Clone + Send + Sync + 'static>(&self, id: &RowId) -> Arc<Row<V>> {
        self.cache(id).row(id)
    }

    /// The variable of a row, for the current block. `load` reads the row if need be.
    pub(super) async fn load<V, F>(
        self: &Arc<Self>,
        row: &Row<V>,
        load: impl Fn(Arc<Self>) -> F,
    ) -> Result<TVar<V>>
    where
        V: Clone + Send + Sync + 'static,
        F: Future<Output = Result<TVar<V>>> + Send + 'static,
    {
        self.enlist()?;
        row.variable(|| Box::pin(load(self.clone()))).await.map_err(note_refusal)
    }

    /// Acts on what has been written. It is for the writer, while no write is under way.
    ///
    /// `first` runs under the same hold of the graph's lock in which rows are retired, so that no
    /// block comes between. `lost` is told of those who run again.
    pub(super) fn heed(
        &self,
        notices: impl IntoIterator<Item = Notice>,
        first: impl FnOnce(&mut Effects),
        lost: &mut dyn FnMut(&Txn),
    ) {
        let (mut fx, mut others, mut has_retired) = (Effects::new(), Vec::new(), false);
        first(&mut fx);
        for notice in notices {
            let mut retire = |row: Arc<dyn AnyRow>| {
                fx.graph();
                row.retire(lost, &mut fx);
                fx.drop_later(row);
                has_retired = true;
            };
            match notice {
                Notice::Changed(id) => self.cache(&id).find(&id).into_iter().for_each(retire),
                Notice::Everything => {
                    self.states.all().into_iter().chain(self.others.all()).for_each(&mut retire);
                    others.extend([Notice::Mail(None), Notice::Items]);
                }
                other => others.push(other),
            }
        }
        if has_retired {
            self.queue.rerun_outdated(lost, &mut fx);
        }
        drop(fx);
        for notice in others {
            match notice {
                Notice::Mail(to) => self.desk.note_mail(to),
                Notice::Timer(due) => self.desk.note_timer(due),
                _ => self.items.send_replace(()),
            }
        }
    }

    /// Wakes those who wait for a row, and breaks the circle through the handles in states.
    pub(super) fn forget_rows(&self) {
        self.heed([Notice::Everything], |_| (), &mut |_| ());
        self.states.clear();
        self.others.clear();
    }
}

/// Adds a change to the current block, which has enlisted.
pub(super) fn note(change: Change) {
    context::with(|log| log.map(|log| log.note_change(change)));
}

fn note_refusal(error: Error) -> Error {
    context::with(|log| log.map(|log| log.note_refusal(&error)));
    error
}

pub(super) fn refuse_in_block(what: &str) -> Result<()> {
    match context::is_in_block() {
        true => Err(Error::misuse(format_args!("`{what}` cannot be used inside a block"))),
        false => Ok(()),
    }
}
