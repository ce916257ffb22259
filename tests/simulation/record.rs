//! Writes a trace while a program runs.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;
use transactors::{Error, Result};

use crate::dead_letters;
use crate::trace::{Action, Id, Outcome, Trace};

/// The error, and the panic payload, that a program raises on purpose.
#[derive(Debug)]
pub struct Injected;

impl std::fmt::Display for Injected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("injected fault")
    }
}

impl std::error::Error for Injected {}

/// Where an operation runs.
#[derive(Clone, Copy)]
pub struct Place {
    pub task: Option<usize>,
    pub parent: Option<Id>,
}

/// Every value, message and closure given to the engine holds one of these, so a count of
/// them finds what the engine has leaked.
#[derive(Clone)]
pub struct Recorder(Arc<Mutex<Trace>>, Instant);

impl Recorder {
    /// Needs the runtime whose clock it is to read.
    pub fn start() -> Self {
        Self(Arc::default(), Instant::now())
    }

    pub fn trace(&self) -> MutexGuard<'_, Trace> {
        let mut trace = self.0.lock();
        trace.elapsed = self.1.elapsed();
        trace
    }

    /// Any thread may call it, so it leaves the clock alone.
    pub fn note_stalled(&self, request: Id) {
        self.0.lock().undated_stalls.push(request);
    }

    /// Records that the dead letters which have come since the last call have come now.
    pub fn date_dead_letters(&self) {
        dead_letters::collect();
        let mut trace = self.trace();
        while let Some(request) = trace.undated_stalls.pop() {
            trace.give_up(request);
        }
    }

    pub fn other_holders(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    pub fn begin(&self, place: Place, action: Action) -> Span<'_> {
        let id = self.trace().begin(place.task, place.parent, action);
        Span { recorder: self, id, task: place.task }
    }
}

/// Shared by the copies of an ask's request, to record when the engine has dropped the last. If the
/// ask itself has been dropped, nothing else shows that its handler has been given up.
pub struct Custody {
    pub recorder: Recorder,
    pub request: Id,
}

impl Drop for Custody {
    fn drop(&mut self) {
        self.recorder.trace().give_up(self.request);
    }
}

/// An event in progress. It records its own end if its future is dropped or unwinds.
pub struct Span<'a> {
    recorder: &'a Recorder,
    pub id: Id,
    task: Option<usize>,
}

impl Span<'_> {
    pub fn inside(&self) -> Place {
        Place { task: self.task, parent: Some(self.id) }
    }

    pub fn saw(&self, list: &[Id]) {
        self.recorder.trace().events[self.id].saw = Some(list.to_vec());
    }

    pub fn got(&self, id: Id) {
        self.recorder.trace().events[self.id].got = Some(id);
    }

    pub fn succeed(&self) {
        self.recorder.trace().end(self.id, Outcome::Ok);
    }

    pub fn finish(self, result: Result<()>) -> Result<()> {
        let outcome = match &result {
            Ok(()) => Outcome::Ok,
            Err(error) if error.reason::<Injected>().is_some() => Outcome::Failed,
            Err(Error::Panicked(..)) => Outcome::Panicked,
            Err(Error::Stalled(..)) => Outcome::Stalled,
            Err(Error::Deadlock(..)) => Outcome::Deadlock,
            Err(Error::Store(..) | Error::InDoubt(..)) => Outcome::Unwritten,
            Err(Error::NoReply) => Outcome::NoReply,
            Err(Error::Closed) => Outcome::Closed,
            Err(error) => Outcome::Unexpected(error.to_string()),
        };
        self.recorder.trace().end(self.id, outcome);
        result
    }
}

impl Drop for Span<'_> {
    fn drop(&mut self) {
        let outcome = match std::thread::panicking() {
            true => Outcome::Panicked,
            false => Outcome::Dropped,
        };
        self.recorder.trace().end(self.id, outcome);
    }
}
