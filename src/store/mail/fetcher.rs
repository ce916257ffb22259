//! Fetching one transactor's letters and timers, a page at a time and in order, for its server.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use futures::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};

use super::arguments::RecipientType;
use super::delivery::{Delivery, DeliveryId};
use super::handler::{Letter, Recipient, Stop};
use super::scheduler::{LETTER_BYTES, Wakeup, Work};
use super::server::{Server, when};
use super::suspects::{Suspects, Treatment, killed_the_process};
use crate::actor::Handler;
use crate::backend::format::{MAIL, MAIL_BY_RECIPIENT, TIMERS_BY_OWNER};
use crate::backend::{Found, Scan};
use crate::table::{Index, Row, Value, values};
use crate::util::timer;
use crate::{Error, Result};

/// A timer may be set for any time, the past included.
const FIRST_TIMER: [i64; 2] = [i64::MIN; 2];

pub(super) struct Fetcher<'a> {
    pub(super) recipient: &'a Arc<Recipient>,
    pub(super) recipient_type: &'a RecipientType,
    pub(super) wakeup: &'a Wakeup,
    pub(super) failed: &'a HashMap<DeliveryId, Error>,
    /// The store's count of resets, from before anything was fetched.
    pub(super) resets: u64,
    /// The letters below this id have been given to the server.
    pub(super) next_letter: i64,
}

/// Letters or timers that are due, with the room that they take.
struct DuePage<'a> {
    deliveries: Vec<Delivery>,
    /// The last due row that the scan has met, whether or not it is in `deliveries`.
    last: Option<Row>,
    has_more: bool,
    _room: Option<SemaphorePermit<'a>>,
    /// The share of the budget for large letters, if the page's one letter is such.
    large_room: Option<OwnedSemaphorePermit>,
}

impl<'a> Fetcher<'a> {
    /// Runs until no letter is left in memory, and no wakeup is pending.
    pub(super) async fn run<H, F>(
        &mut self,
        server: &mut Server<'_, H, F>,
        suspects: &mut Suspects<'_>,
        slot: &mut Option<OwnedSemaphorePermit>,
    ) -> Result<(), Stop>
    where
        H: Handler<Letter, F>,
        F: Future<Output = Result<()>>,
    {
        let (Recipient { scheduler, to, held, .. }, wakeup) = (&**self.recipient, self.wakeup);
        loop {
            let slot = match slot.take() {
                Some(slot) => Some(slot),
                None => server.during(scheduler.slot().map(Ok)).await?,
            };
            let lease = scheduler.store.core.ask(|backend| backend.lease(&to.key_in(&MAIL)));
            match (server.during(lease).await?, wakeup.take(Work::ALL)) {
                (Some(lease), _) if lease.is_taken_over => {
                    suspects.note_takeover();
                    self.pass(server, suspects, Work::ALL).await?;
                }
                (Some(_lease), work) => self.pass(server, suspects, work).await?,
                // Look again later, in case the process that has the lease dies.
                (None, _) => scheduler.signals.leftover.push(to.clone()),
            }
            drop(slot);
            let is_over = server.until(|_, cx| match wakeup.poll_any(cx.waker()) {
                Poll::Ready(()) => Poll::Ready(false),
                Poll::Pending => when(held.lock().is_empty()).map(|()| true),
            });
            if is_over.await? {
                return Ok(());
            }
        }
    }

    /// Goes through what the store has, and what comes meanwhile.
    async fn pass<H, F>(
        &mut self,
        server: &mut Server<'_, H, F>,
        suspects: &mut Suspects<'_>,
        mut work: Work,
    ) -> Result<(), Stop>
    where
        H: Handler<Letter, F>,
        F: Future<Output = Result<()>>,
    {
        let Recipient { scheduler, to, held, has_leftover, slice_began, .. } = &**self.recipient;
        if work.has(Work::OLD_LETTERS) {
            (self.next_letter, work) = (scheduler.first_letter(to), work | Work::NEW_LETTERS);
            has_leftover.store(false, Relaxed);
        }
        *slice_began.lock() = None;
        let mut next_timer = FIRST_TIMER;
        while work.has(Work::NEW_LETTERS | Work::TIMERS) {
            let mut more = Work::NONE;
            if work.has(Work::NEW_LETTERS) {
                let first = values![self.next_letter];
                let page = server.during(self.fetch(&MAIL_BY_RECIPIENT, first.into())).await?;
                let (has_more, last) = (page.has_more, page.last.as_ref().map(Delivery::of_letter));
                // Later letters may not overtake one that cannot be decoded.
                match (self.handle(server, suspects, page).await?, last.map(|last| last.id)) {
                    (Some(DeliveryId::Letter(undecodable)), _) => self.next_letter = undecodable,
                    (_, Some(DeliveryId::Letter(last))) => {
                        self.next_letter = last.saturating_add(1);
                        more = if has_more { Work::NEW_LETTERS } else { Work::NONE };
                    }
                    _ => {}
                }
                if held.lock().is_empty() && !has_leftover.load(Relaxed) {
                    scheduler.set_first_letter(to, self.next_letter, self.resets);
                }
            }
            if work.has(Work::TIMERS) {
                let first = next_timer.map(Value::from);
                let page = server.during(self.fetch(&TIMERS_BY_OWNER, first.into())).await?;
                let last = page.last.as_ref().filter(|_| page.has_more).map(Delivery::of_timer);
                self.handle(server, suspects, page).await?;
                if let Some(Delivery { id: DeliveryId::Timer(id), timer: Some(timer), .. }) = last {
                    (next_timer, more) = ([timer.due.0, id.saturating_add(1)], more | Work::TIMERS);
                } else {
                    next_timer = FIRST_TIMER;
                }
            }
            // A timer that has been set meanwhile may lie behind the cursor, and waits for the next
            // time round.
            let timers = if more.has(Work::TIMERS) { Work::NONE } else { Work::TIMERS };
            work = more | self.wakeup.take(Work::NEW_LETTERS | timers);
        }
        // After a failover, new letters may have ids below the cursor.
        if scheduler.store.core.resets() != self.resets {
            return Err(Stop::Outdated);
        }
        server.during(suspects.clear_all()).await
    }

    /// Reads the next page, without timers that are not due or anything that is in memory already.
    async fn fetch(&self, index: &'static Index, first: Vec<Value>) -> Result<DuePage<'a>> {
        let Recipient { scheduler, to, held, .. } = &**self.recipient;
        let (core, (length, mut room)) = (&scheduler.store.core, scheduler.page());
        let read = if *index.table == MAIL { Delivery::of_letter } else { Delivery::of_timer };
        // Copied before the scan: a held letter may be handled meanwhile, and must not be fetched again.
        let held = held.lock().clone();
        let mut scan = Scan::new(index, to.values(), first, length);
        scan.most_bytes = scan.most_bytes.min(length * LETTER_BYTES);
        let found = core.scan(scan).await?;
        if let Some(room) = &mut room {
            drop(room.split(room.num_permits().saturating_sub(found.rows.len())));
        }
        let (deliveries, now) = (Vec::new(), core.clock.now());
        let mut page = DuePage {
            deliveries,
            last: None,
            has_more: found.has_more,
            _room: room,
            large_room: None,
        };
        for found in found.rows {
            let Delivery { id, timer, .. } = read(found.row());
            if let Some(timer) = timer.filter(|timer| timer.due > now) {
                scheduler.timers.rewind(timer.due);
                page.has_more = false;
                break;
            }
            page.last = Some(found.row().clone());
            if held.contains(&id) {
                continue;
            }
            if let Found::Stub(stub) = &found {
                page.large_room = scheduler.large_letters.take(stub.bytes).await;
            }
            // A large timer may have been set anew since the scan.
            let whole = core.complete(found, |row| row.as_ref().map(read)).await?;
            page.deliveries.extend(whole.filter(|whole| whole.id == id));
        }
        Ok(page)
    }

    /// Has the page handled. Returns the letter at which it has stopped, if one cannot be decoded.
    async fn handle<H, F>(
        &self,
        server: &mut Server<'_, H, F>,
        suspects: &mut Suspects<'_>,
        mut page: DuePage<'_>,
    ) -> Result<Option<DeliveryId>, Stop>
    where
        H: Handler<Letter, F>,
        F: Future<Output = Result<()>>,
    {
        let scheduler = &self.recipient.scheduler;
        let counts = server.during(suspects.starts(&page.deliveries)).await?;
        let mut counts = counts.as_deref();
        while !page.deliveries.is_empty() {
            let (mut length, mut treatment, mut alone) =
                (page.deliveries.len(), Treatment::Usual, None);
            if let Some(all @ [starts, ..]) = counts {
                treatment = Treatment::after(*starts);
                length = all.iter().take_while(|starts| **starts == 0).count().max(1);
                counts = Some(&all[length..]);
                if treatment == Treatment::Alone {
                    alone = Some(server.during(scheduler.isolation.lock().map(Ok)).await?);
                }
                let ids = page.deliveries[..length].iter().map(|delivery| delivery.id).collect();
                server.during(suspects.count(ids, *starts)).await?;
            }
            let mut some = page.deliveries.drain(..length);
            let undecodable = some.find_map(|delivery| {
                let id = delivery.id;
                let letter = self.open(delivery, treatment, page.large_room.take());
                let is_sent = letter.is_some_and(|letter| server.addr.try_send(letter).is_ok());
                Some(id).filter(|id| !is_sent && matches!(id, DeliveryId::Letter(_)))
            });
            drop(some);
            // Whatever this task has just woken would otherwise wait behind a handler that computes.
            tokio::task::yield_now().await;
            if alone.is_some() {
                // A suspect that hangs must not keep the other suspects waiting for ever.
                timer::within(scheduler.store.core.timeout, server.until_idle())
                    .await
                    .transpose()?;
                drop(alone);
            }
            server.until_idle().await?;
            if undecodable.is_some() {
                return Ok(undecodable);
            }
        }
        Ok(None)
    }

    /// Decodes a delivery. One that cannot be decoded gives `None`, and is left in the store.
    fn open(
        &self,
        delivery: Delivery,
        treatment: Treatment,
        room: Option<OwnedSemaphorePermit>,
    ) -> Option<Letter> {
        let Recipient { scheduler, to, .. } = &**self.recipient;
        let killed = (treatment == Treatment::DeadLetter).then(killed_the_process);
        let decode = || {
            delivery.timer.iter().try_for_each(|timing| timing.next_due(timing.due).map(drop))?;
            (self.recipient_type.open)(&scheduler.store, &to.key, &delivery.call)
        };
        let opened = match self.failed.get(&delivery.id).cloned().or(killed) {
            Some(failure) => Err(failure),
            None => match decode() {
                Ok(opened) => Ok(opened),
                Err(error) => {
                    if scheduler.is_news(delivery.id) {
                        let (method, error) = (&delivery.call.method, error.to_string());
                        tracing::warn!(%to, ?method, ?error, "stored mail cannot be decoded, and is left");
                    }
                    let method = delivery.call.method.escape_debug();
                    let why = format!("mail for `{method}` cannot be decoded: {error}");
                    let _ = self.recipient.undecodable.set(Error::abort(why));
                    if scheduler.store.core.properties.is_shared {
                        // Another process may take it, and leave those behind it to this one.
                        scheduler.signals.leftover.push(to.clone());
                    }
                    return None;
                }
            },
        };
        Some(Letter::new(
            self.recipient.clone(),
            delivery,
            opened,
            treatment != Treatment::Usual,
            room,
        ))
    }
}
