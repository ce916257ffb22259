//! A store that misbehaves on request, for this package's own tests.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;

use super::format::{INBOX, NOTES, REQUESTS};
use super::{
    Answer, Backend, Batch, Contents, Failure, Found, Group, Lease, Notice, Page, Properties, Scan,
    Size, Tally,
};
use crate::table::RowKey;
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

/// One of the checks that keep processes from using stale rows. A control turns it off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// A batch is validated against the changes to the table of this name.
    Reads(&'static str),
    /// That includes the rows which it has found absent.
    Absences,
    /// A block runs again if another, of any process, adds or removes a key in a range that it has read.
    Ranges,
    /// A block that only reads waits until its process has caught up.
    Readers,
    /// Rows that others have changed leave the cache.
    Invalidation,
    /// All rows leave it if the log has a gap, or is of another history.
    Reset,
}

/// Decides the fate of reads and writes, and may take its time.
pub trait Faults: Send + Sync + 'static {
    /// Is awaited before each write.
    fn write(&self) -> BoxFuture<'static, Fault>;

    /// Is awaited after each read, which fails if this gives false.
    fn read(&self) -> BoxFuture<'static, bool> {
        ready(true).boxed()
    }

    /// The check that is turned off.
    fn skipped(&self) -> Option<Check> {
        None
    }

    /// Whether the store is told nothing of the rows that other processes have changed.
    fn hides_changes(&self) -> bool {
        self.skipped() == Some(Check::Invalidation)
    }

    /// How far the system's clock has stepped ahead.
    fn clock_step(&self) -> Duration {
        Duration::ZERO
    }
}

pub(crate) struct Faulty {
    backend: Arc<dyn Backend>,
    faults: Arc<dyn Faults>,
    absent: Arc<Mutex<HashSet<RowKey>>>,
    has_lock: AtomicBool,
}

impl Faulty {
    pub(crate) fn new(backend: Arc<dyn Backend>, faults: Arc<dyn Faults>) -> Self {
        Self { backend, faults, absent: Arc::default(), has_lock: AtomicBool::new(false) }
    }

    fn skips(&self, check: Check) -> bool {
        self.faults.skipped() == Some(check)
    }

    fn read<T: Send + 'static>(&self, answer: Answer<T>) -> Answer<T> {
        let faults = self.faults.clone();
        Box::pin(async move {
            let answer = answer.await;
            let failure = || Err(Error::unavailable("a read was made to fail"));
            if faults.read().await { answer } else { failure() }
        })
    }

    async fn commit_unvalidated(&self, batch: &Batch) -> Result<(), Failure> {
        let mut batch = batch.clone();
        batch.reads.retain(|key| {
            !self.skips(Check::Reads(key.table.name)) && !self.absent.lock().contains(key)
        });
        self.backend.commit(&batch).await?;
        batch.changed().for_each(|key| _ = self.absent.lock().remove(key));
        Ok(())
    }
}

impl Backend for Faulty {
    fn get(&self, key: RowKey, size: Size) -> Answer<Option<Found>> {
        let answer = self.read(self.backend.get(key.clone(), size));
        if !self.skips(Check::Absences) {
            return answer;
        }
        let absent = self.absent.clone();
        Box::pin(answer.inspect(move |found| match found {
            Ok(None) => _ = absent.lock().insert(key),
            _ => _ = absent.lock().remove(&key),
        }))
    }

    fn scan(&self, scan: Scan) -> Answer<Page> {
        // A store looks at these by itself, which would blur a test's count of reads.
        let is_routine = [&INBOX, &REQUESTS, &NOTES].contains(&scan.index.table);
        let page = self.backend.scan(scan);
        if is_routine { page } else { self.read(page) }
    }

    fn commit<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let (fault, has_lock) = (self.faults.write().await, self.has_lock.swap(false, Relaxed));
            match fault {
                Fault::Fail | Fault::LoseRequest if has_lock => drop(self.backend.catch_up().await),
                Fault::Fail | Fault::LoseRequest => {}
                _ if self.faults.skipped().is_some() => self.commit_unvalidated(batch).await?,
                _ => self.backend.commit(batch).await?,
            }
            match fault {
                Fault::None => Ok(()),
                Fault::Fail => {
                    Err(Failure::Refused(Error::unavailable("a write was made to fail")))
                }
                _ => Err(Failure::InDoubt(Error::in_doubt("an answer was made to get lost"))),
            }
        })
    }

    fn catch_up(&self) -> Answer<()> {
        match !self.has_lock.swap(false, Relaxed) && self.skips(Check::Readers) {
            true => ready(Ok(())).boxed(),
            false => self.backend.catch_up(),
        }
    }

    fn lock(&self) -> Answer<()> {
        self.has_lock.store(true, Relaxed);
        self.backend.lock()
    }

    fn notices(&self) -> Vec<Notice> {
        let mut notices = self.backend.notices();
        notices.retain(|notice| match notice {
            Notice::Changed(_) => !self.faults.hides_changes(),
            Notice::Reset => !self.skips(Check::Reset),
            Notice::Added(_) => true,
        });
        notices
    }

    fn properties(&self) -> Properties {
        self.backend.properties()
    }

    fn tally(&self, tallies: Vec<Tally>) -> Answer<Vec<Vec<Group>>> {
        self.backend.tally(tallies)
    }

    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        self.backend.host(writer)
    }

    fn close(&self) -> Answer<()> {
        self.backend.close()
    }

    fn export(&self) -> Contents {
        self.backend.export()
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        self.backend.import(contents)
    }

    fn lease(&self, name: &RowKey) -> Answer<Option<Lease>> {
        self.backend.lease(name)
    }
}
