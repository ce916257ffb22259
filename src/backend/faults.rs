//! A store that misbehaves on request, for this package's own tests.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::{
    Answer, Backend, Batch, Contents, Dead, Failure, Items, Lease, News, Page, Post, Turn, Wanted,
};
use crate::change::{Address, Id, Remembered, State, Text, Time};
use crate::{Error, Result};

/// What becomes of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is written.
    None,
    /// It is refused.
    Fail,
    /// It is written, and its answer is lost.
    LoseAnswer,
    /// It is lost on its way, which its sender cannot tell from the above.
    LoseRequest,
}

/// Decides the fate of reads and writes, and may take its time.
pub trait Faults: Send + Sync + 'static {
    /// Is awaited before each write.
    fn write(&self) -> BoxFuture<'static, Fault>;

    /// Is awaited after each read, which fails if this gives false.
    fn read(&self) -> BoxFuture<'static, bool> {
        std::future::ready(true).boxed()
    }

    /// Whether the store is told nothing of what other processes have changed.
    fn hides_changes(&self) -> bool {
        false
    }
}

pub(crate) struct Faulty(pub(crate) Arc<dyn Backend>, pub(crate) Arc<dyn Faults>);

impl Faulty {
    fn read<T: Send + 'static>(&self, answer: Answer<T>) -> Answer<T> {
        let faults = self.1.clone();
        Box::pin(async move {
            let answer = answer.await;
            if faults.read().await {
                answer
            } else {
                Err(Error::unavailable("a read was made to fail"))
            }
        })
    }
}

impl Backend for Faulty {
    fn write<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let fault = if batch.is_empty() { Fault::None } else { self.1.write().await };
            let nothing = Batch::default();
            let is_written = matches!(fault, Fault::None | Fault::LoseAnswer);
            self.0.write(if is_written { batch } else { &nothing }).await?;
            match fault {
                Fault::None => Ok(()),
                Fault::Fail => {
                    Err(Failure::Refused(Error::unavailable("a write was made to fail")))
                }
                _ => Err(Failure::InDoubt(Error::in_doubt("an answer was made to get lost"))),
            }
        })
    }

    fn catch_up(&self, lock: bool) -> Answer<News> {
        let (news, is_hidden) = (self.0.catch_up(lock), self.1.hides_changes());
        Box::pin(async move {
            let mut news = news.await?;
            news.notices.retain(|_| !is_hidden);
            Ok(news)
        })
    }

    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        self.0.host(writer)
    }

    fn last_id(&self) -> Id {
        self.0.last_id()
    }

    fn close(&self) -> Answer<()> {
        self.0.close()
    }

    fn state(&self, of: Address) -> Answer<Option<State>> {
        self.read(self.0.state(of))
    }

    fn timer(&self, of: Address, name: Text) -> Answer<Option<Id>> {
        self.read(self.0.timer(of, name))
    }

    fn result(&self, id: Text) -> Answer<Option<Remembered>> {
        self.read(self.0.result(id))
    }

    fn first_expiry(&self) -> Answer<Option<Time>> {
        self.read(self.0.first_expiry())
    }

    fn keys(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(self.0.keys(from, limit))
    }

    fn recipients(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(self.0.recipients(from, limit))
    }

    fn post(&self, to: Address, after: (Id, Turn), limit: usize) -> Answer<Post> {
        self.read(self.0.post(to, after, limit))
    }

    fn schedule(&self, after: Turn, limit: usize) -> Answer<Vec<(Turn, Address)>> {
        self.read(self.0.schedule(after, limit))
    }

    fn dead_letters(&self, after: Id, limit: usize) -> Answer<Page<Dead>> {
        self.read(self.0.dead_letters(after, limit))
    }

    fn items(&self, outbox: Text, wanted: Wanted) -> Answer<Items> {
        self.read(self.0.items(outbox, wanted))
    }

    fn export(&self) -> Contents {
        self.0.export()
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        self.0.import(contents)
    }

    fn is_in_memory(&self) -> bool {
        self.0.is_in_memory()
    }

    fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    fn claim(&self, post: Address) -> Answer<Option<Lease>> {
        self.0.claim(post)
    }
}
