//! Passing a store's contents from the thread that reads them, a portion at a time.

use futures::{StreamExt, stream};
use tokio::sync::mpsc;

use super::{Batch, Contents, Dead, Item, PAGE_BYTES};
use crate::change::{Address, Call, Id, Remembered, Setting, State, Text};
use crate::{Error, Result};

/// What a row is taken to need besides its JSON.
const ROW_BYTES: usize = 256;

pub(super) enum Record {
    LastId(Id),
    State(Address, State),
    Letter(Address, Id, Call),
    Timer(Address, Text, Setting),
    Dead(Dead),
    Result(Text, Remembered),
    Item(Item),
}

pub(super) struct Exporter {
    portion: Batch,
    bytes: usize,
    /// `None` marks the end, so that an exporter that dies is not taken to have finished.
    portions: mpsc::Sender<Result<Option<Batch>>>,
}

impl Exporter {
    pub(super) fn new() -> (Self, Contents) {
        let (portions, receiver) = mpsc::channel::<Result<Option<Batch>>>(2);
        let contents = stream::try_unfold(receiver, |mut receiver| async {
            let cut_short = || Err(Error::unavailable("the store to copy has stopped answering"));
            Ok(receiver.recv().await.unwrap_or_else(cut_short)?.map(|batch| (batch, receiver)))
        });
        (Self { portion: Batch::default(), bytes: 0, portions }, contents.boxed())
    }

    /// Fails if nobody wants the rest.
    pub(super) async fn add(&mut self, record: Record) -> Result<()> {
        self.bytes += ROW_BYTES + self.portion.insert(record);
        if self.bytes >= PAGE_BYTES { self.send().await } else { Ok(()) }
    }

    async fn send(&mut self) -> Result<()> {
        let portion = std::mem::take(&mut self.portion);
        self.bytes = 0;
        self.portions.send(Ok(Some(portion))).await.map_err(|_| Error::Closed)
    }

    pub(super) async fn finish(mut self, outcome: Result<()>) {
        if outcome.is_err() || self.send().await.is_ok() {
            let _ = self.portions.send(outcome.map(|()| None)).await;
        }
    }
}

impl Batch {
    /// Returns the length of its JSON.
    fn insert(&mut self, record: Record) -> usize {
        let bytes = match &record {
            Record::LastId(_) => 0,
            Record::State(_, State { json, .. })
            | Record::Result(_, Remembered { json, .. })
            | Record::Item(Item { json, .. }) => json.len(),
            Record::Letter(.., call)
            | Record::Timer(.., Setting { call, .. })
            | Record::Dead(Dead { call, .. }) => call.arguments.len(),
        };
        match record {
            Record::LastId(id) => self.last_id = Some(id).filter(|id| *id != Id(0)),
            Record::State(of, state) => drop(self.states.insert(of, state)),
            Record::Letter(to, id, call) => self.sent.entry(to).or_default().push((id, call)),
            Record::Timer(of, name, setting) => {
                self.timers.entry(of).or_default().insert(name, Some(setting));
            }
            Record::Dead(dead) => self.buried.push(dead),
            Record::Result(id, result) => drop(self.results.insert(id, result)),
            Record::Item(item) => self.pushed.push(item),
        }
        bytes
    }
}
