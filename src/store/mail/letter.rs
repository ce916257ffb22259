//! One stored letter or timer in memory, and the block that handles it.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::arguments::Opened;
use super::dial::Dial;
use crate::actor::Handler;
use crate::change::{Address, Call, Change, Due, Id, Setting, Text, Time, micros};
use crate::mailbox::Cell;
use crate::store::core::{Core, note};
use crate::txn::{Subject, context};
use crate::{Error, Result, TVar, on_commit, or_else, retry};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Number {
    Letter(Id),
    Timer(Id),
}

pub(super) enum Piece {
    Letter(Id, Call),
    Timer(Text, Setting),
}

impl Piece {
    pub(super) fn number(&self) -> Number {
        match self {
            Self::Letter(id, _) => Number::Letter(*id),
            Self::Timer(_, setting) => Number::Timer(setting.id),
        }
    }

    pub(super) fn call(&self) -> &Call {
        let (Self::Letter(_, call) | Self::Timer(_, Setting { call, .. })) = self;
        call
    }
}

/// Why the letters that have been fetched are not to be handled.
#[derive(Clone)]
pub(super) enum Stop {
    /// They may have been removed, or handled elsewhere.
    Outdated,
    /// This one's block has failed as a whole, and would again.
    Misused(Number, Error),
    /// No letter is to blame.
    Trouble(Error),
}

/// What the letters that one transactor has in memory share.
pub(super) struct Bundle {
    pub(super) core: Arc<Core>,
    pub(super) to: Address,
    /// The variable, and its count from before the first was fetched.
    pub(super) removals: (TVar<u64>, u64),
    pub(super) room_aside: Arc<Semaphore>,
    pub(super) held: Mutex<HashSet<Number>>,
    pub(super) stop: OnceLock<Stop>,
}

#[derive(Clone)]
pub(super) struct Letter(Arc<Envelope>);

struct Envelope {
    bundle: Arc<Bundle>,
    piece: Piece,
    /// Or why it has failed before.
    opened: Result<Opened>,
    room_aside: OnceLock<OwnedSemaphorePermit>,
}

impl Drop for Envelope {
    fn drop(&mut self) {
        self.bundle.held.lock().remove(&self.piece.number());
        if self.room_aside.take().is_some() {
            self.bundle.core.desk.note_room();
        }
    }
}

impl Letter {
    pub(super) fn new(bundle: Arc<Bundle>, piece: Piece, opened: Result<Opened>) -> Self {
        bundle.held.lock().insert(piece.number());
        Self(Arc::new(Envelope { bundle, piece, opened, room_aside: OnceLock::new() }))
    }

    /// The block that handles it.
    pub(super) async fn handle(self) -> Result<()> {
        let Bundle { core, removals: (removals, count), stop, .. } = &*self.0.bundle;
        if stop.get().is_some() {
            return Ok(());
        }
        core.enlist()?;
        if removals.get().await != *count || removals.is_retired() {
            let _ = stop.set(Stop::Outdated);
            return Ok(());
        }
        or_else(|| self.0.consume(), || self.0.step_aside()).await
    }
}

impl Envelope {
    async fn consume(&self) -> Result<()> {
        let Bundle { core, to, .. } = &*self.bundle;
        match &self.piece {
            Piece::Letter(id, _) => note(Change::Handle(to.clone(), *id)),
            Piece::Timer(name, setting) => {
                let dial = Dial::find(core, to, name).await?;
                if dial.pending().await != Some(setting.id) {
                    return Ok(());
                }
                dial.set(setting.period.map(|period| repeat(core, setting, period))).await;
            }
        }
        let outcome = match &self.opened {
            Ok(opened) => opened.call().await,
            Err(failure) => Err(failure.clone()),
        };
        outcome.or_else(|error| self.bury(error))
    }

    fn bury(&self, error: Error) -> Result<()> {
        let was_refused = context::with(|log| log.is_some_and(|log| log.has_been_refused()));
        match error {
            Error::Store(_) | Error::InDoubt(_) => return Err(error),
            _ if was_refused => return Err(Error::abort(error)),
            _ => {}
        }
        let (to, call) = (self.bundle.to.clone(), self.piece.call().clone());
        let error = Text::from(error.to_string());
        note(Change::Bury(to.clone(), call.clone(), error.clone()));
        on_commit(
            move || tracing::warn!(%to, method = ?call.method, ?error, "a stored dead letter"),
        );
        Ok(())
    }

    /// For one whose method has called `retry`. Past the bound it waits in the store, for a sweep.
    async fn step_aside(&self) -> Result<()> {
        if self.room_aside.get().is_none() {
            let Ok(room) = self.bundle.room_aside.clone().try_acquire_owned() else {
                self.bundle.core.desk.note_leftover();
                return Ok(());
            };
            let _ = self.room_aside.set(room);
        }
        retry().await
    }
}

/// The first of its times that is still to come.
fn repeat(core: &Core, setting: &Setting, period: Duration) -> Setting<Due> {
    let (late, step) = (micros(core.clock.now().since(setting.due)), micros(period).max(1));
    let due = Time(setting.due.0.saturating_add((late / step + 1).saturating_mul(step)));
    let (id, call) = (core.next_setting(), setting.call.clone());
    Setting { id, due: Due::At(due), period: Some(period), call }
}

pub(super) struct Opener<O>(pub(super) O);

impl<F, O: Fn(Letter) -> F> Handler<Letter, F> for Opener<O> {
    fn handle(&self, letter: Letter) -> F {
        self.0(letter)
    }

    /// The round starts over from the store, where the letter may or may not still be.
    fn outwaits_store(_: &Cell<Letter>) -> bool {
        false
    }

    fn reject(cell: Cell<Letter>, _: &Subject, cause: Error) {
        let Envelope { bundle, piece, opened, .. } = &*cell.message.0;
        let _ = bundle.stop.set(match cause {
            Error::Misuse(_) | Error::Panicked(_) if opened.is_ok() => {
                Stop::Misused(piece.number(), cause)
            }
            _ => Stop::Trouble(cause),
        });
    }
}
