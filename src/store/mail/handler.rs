//! One stored letter or timer in memory, and the block that handles it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::arguments::Call;
use super::delivery::{Delivery, DeliveryId, Timing, letter_key, timer_row};
use super::scheduler::{LETTER_BYTES, Scheduler, TIME_SLICE};
use super::suspects::delete_count;
use super::timer::{Due, TimerCell};
use crate::actor::Handler;
use crate::mailbox::Cell;
use crate::store::address::Address;
use crate::store::core::{RowVar, note};
use crate::store::dead_letter::{Failed, note_dead_letter};
use crate::store::removals::touch;
use crate::store::stored::Opened;
use crate::table::Write;
use crate::txn::{Subject, context};
use crate::util::timer;
use crate::{Error, Result, or_else, retry};

/// Why the letters that have been fetched are not to be handled.
#[derive(Clone)]
pub(super) enum Stop {
    /// The letters may have been removed, or handled elsewhere.
    Outdated,
    /// Other transactors are waiting for the slot.
    Preempted,
    /// This letter's block has failed as a whole, and would again.
    Failed(DeliveryId, Error),
    /// No letter is to blame.
    Store(Error),
}

/// What the letters that one transactor has in memory share.
pub(super) struct Recipient {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) to: Address,
    /// The variable that counts removals, and its value from before the first letter was fetched.
    pub(super) removals: (RowVar<u64>, u64),
    pub(super) held: Mutex<HashSet<DeliveryId>>,
    /// A letter has called `retry`, and found no room to wait in memory.
    pub(super) has_leftover: AtomicBool,
    /// When the first letter has begun since the transactor got its slot.
    pub(super) slice_began: Mutex<Option<Instant>>,
    pub(super) stop: OnceLock<Stop>,
    /// Why a letter that has been left in the store cannot be decoded.
    pub(super) undecodable: OnceLock<Error>,
}

impl Recipient {
    fn has_used_its_slice(&self) -> bool {
        let now = timer::now();
        now - *self.slice_began.lock().get_or_insert(now) >= TIME_SLICE
    }
}

#[derive(Clone)]
pub(super) struct Letter(Arc<Envelope>);

struct Envelope {
    recipient: Arc<Recipient>,
    delivery: Delivery,
    /// The decoded call, or why this is to be a dead letter without running.
    opened: Result<Opened>,
    is_suspect: bool,
    has_begun: AtomicBool,
    /// Its share of the budget for large letters, until it is set aside.
    room_to_run: Mutex<Option<OwnedSemaphorePermit>>,
    room_aside: OnceLock<OwnedSemaphorePermit>,
}

impl Drop for Envelope {
    fn drop(&mut self) {
        self.recipient.held.lock().remove(&self.delivery.id);
        if self.room_aside.take().is_some() {
            self.recipient.scheduler.signals.has_room.notify_one();
        }
    }
}

impl Letter {
    pub(super) fn new(
        recipient: Arc<Recipient>,
        delivery: Delivery,
        opened: Result<Opened>,
        is_suspect: bool,
        room_to_run: Option<OwnedSemaphorePermit>,
    ) -> Self {
        recipient.held.lock().insert(delivery.id);
        let (room_to_run, (has_begun, room_aside)) = (Mutex::new(room_to_run), Default::default());
        Self(Arc::new(Envelope {
            recipient,
            delivery,
            opened,
            is_suspect,
            has_begun,
            room_to_run,
            room_aside,
        }))
    }

    /// The block that handles it. After a [`Stop`], it leaves the letter in the store.
    pub(super) async fn handle(self) -> Result<()> {
        let recipient = &*self.0.recipient;
        let Recipient { scheduler, removals: (removals, count), stop, .. } = recipient;
        // A letter that runs again is not preempted, or a slow one might never finish.
        let is_new = !self.0.has_begun.swap(true, Relaxed);
        if is_new && recipient.has_used_its_slice() && scheduler.is_crowded() {
            let _ = stop.set(Stop::Preempted);
        }
        if stop.get().is_some() {
            return Ok(());
        }
        scheduler.store.core.enlist()?;
        if removals.is_stale() || removals.get().await != *count {
            let _ = stop.set(Stop::Outdated);
            return Ok(());
        }
        or_else(|| self.0.consume(), || self.0.step_aside()).await
    }
}

impl Envelope {
    async fn consume(&self) -> Result<()> {
        let Recipient { scheduler, to, .. } = &*self.recipient;
        if self.is_suspect {
            note(delete_count(to, self.delivery.id));
        }
        match &self.delivery {
            Delivery { id: DeliveryId::Letter(id), .. } => {
                note(Write::Delete(letter_key(to, *id)));
                note(touch(to));
            }
            Delivery { id, timer: Some(timing), call } => {
                let store = &scheduler.store;
                let cell = TimerCell::find(&store.core, to, &timing.name).await?;
                if cell.pending().await != Some(*id) {
                    return Ok(());
                }
                match timing.next_due(store.core.clock.now())? {
                    None => cell.clear().await,
                    Some(due) => {
                        let (id, timing) =
                            (store.next_timer_id(), Timing { due, ..timing.clone() });
                        cell.set(id, Due::At(due), timer_row(to, id, &timing, call)).await;
                    }
                }
            }
            Delivery { timer: None, .. } => {}
        }
        match &self.opened {
            Ok(opened) => opened.call().await.or_else(|error| self.fail(error)),
            Err(failure) => self.make_dead_letter(failure),
        }
    }

    /// Makes a dead letter, unless the store may be to blame for `error`.
    fn fail(&self, error: Error) -> Result<()> {
        let was_refused = context::with(|log| log.is_some_and(|log| log.has_been_refused()));
        match error {
            Error::Store(_) | Error::InDoubt(_) if !error.is_rejection() => Err(error),
            _ if was_refused => Err(Error::abort(error)),
            _ => self.make_dead_letter(&error),
        }
    }

    /// The block then succeeds, and so commits the letter's removal.
    fn make_dead_letter(&self, error: &Error) -> Result<()> {
        let now = self.recipient.scheduler.store.core.clock.now();
        let Call { method, arguments } = self.delivery.call.clone();
        let failed = Failed::Mail { to: self.recipient.to.clone(), method, arguments };
        note_dead_letter(failed, error, now);
        Ok(())
    }

    /// Has a letter whose method called `retry` wait in memory, or in the store if there is no room.
    async fn step_aside(&self) -> Result<()> {
        if self.room_aside.get().is_none() {
            let Recipient { scheduler, to, has_leftover, .. } = &*self.recipient;
            let weight = self.delivery.call.arguments.len().div_ceil(LETTER_BYTES).max(1) as u32;
            let Ok(room) = scheduler.room_aside.clone().try_acquire_many_owned(weight) else {
                has_leftover.store(true, Relaxed);
                scheduler.signals.leftover.push(to.clone());
                return Ok(());
            };
            let _ = self.room_aside.set(room);
            drop(self.room_to_run.lock().take());
        }
        retry().await
    }
}

/// How a server treats stored letters.
pub(super) struct LetterHandler<H>(pub(super) H);

impl<F, H: Fn(Letter) -> F> Handler<Letter, F> for LetterHandler<H> {
    fn handle(&self, letter: Letter) -> F {
        self.0(letter)
    }

    /// The activation starts over from the store, where the letter may or may not still be.
    fn outwaits_store(_: &Cell<Letter>) -> bool {
        false
    }

    fn reject(cell: Cell<Letter>, _: &Subject, cause: Error) {
        let Envelope { recipient, delivery, opened, .. } = &*cell.message.0;
        let is_its_own =
            matches!(cause, Error::Misuse(_) | Error::Panicked(_)) || cause.is_rejection();
        let _ = recipient.stop.set(match is_its_own && opened.is_ok() {
            true => Stop::Failed(delivery.id, cause),
            false => Stop::Store(cause),
        });
    }
}
