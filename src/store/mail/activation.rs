//! The task that serves one transactor's letters and timers, for as long as it has any.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use super::arguments::RecipientType;
use super::delivery::DeliveryId;
use super::fetcher::Fetcher;
use super::handler::{Letter, LetterHandler, Recipient, Stop};
use super::obstacle::note_obstacle;
use super::scheduler::{Scheduler, Wakeup, Work};
use super::server::Server;
use super::suspects::Suspects;
use crate::actor::Serve;
use crate::store::address::Address;
use crate::store::removals::removals;
use crate::txn::Name;
use crate::{Error, mailbox};

pub(super) struct Activation {
    scheduler: Arc<Scheduler>,
    recipient_type: RecipientType,
    to: Address,
    wakeup: Arc<Wakeup>,
    /// `None` while all of the transactor's letters wait in `retry`.
    slot: Option<OwnedSemaphorePermit>,
    /// Letters to make dead letters of without running them again.
    failed: HashMap<DeliveryId, Error>,
}

impl Drop for Activation {
    fn drop(&mut self) {
        self.scheduler.deactivate(&self.to, &self.wakeup, Work::NONE);
    }
}

impl Activation {
    pub(super) fn new(
        scheduler: Arc<Scheduler>,
        recipient_type: RecipientType,
        to: Address,
        work: Work,
        slot: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let wakeup = scheduler.activate(to.clone(), work);
        Self { scheduler, recipient_type, to, wakeup, slot, failed: HashMap::new() }
    }

    /// Runs until no letter is left in memory, and no wakeup is pending.
    pub(super) async fn run(mut self) {
        let (scheduler, to) = (self.scheduler.clone(), self.to.clone());
        let later = loop {
            match self.serve().await {
                Ok(()) if scheduler.deactivate(&to, &self.wakeup, Work::ALL) => return,
                Ok(()) => continue,
                Err(Stop::Outdated) => {}
                Err(Stop::Failed(letter, error)) => drop(self.failed.insert(letter, error)),
                Err(Stop::Preempted) => break &scheduler.signals.deferred,
                Err(Stop::Store(error)) => {
                    if !scheduler.store.core.is_closing() {
                        tracing::warn!(%to, %error, "stored mail has to wait");
                    }
                    break &scheduler.signals.leftover;
                }
            }
            self.wakeup.add(Work::ALL);
        };
        drop(self);
        later.push(to);
    }

    /// Serves until nothing is left, or what has been fetched is not to be handled.
    async fn serve(&mut self) -> Result<(), Stop> {
        let Self { scheduler, recipient_type, to, wakeup, slot, failed } = self;
        let (core, resets) = (&scheduler.store.core, scheduler.store.core.resets());
        let removals = removals(core, to).await.map_err(Stop::Store)?;
        let recipient = Arc::new(Recipient {
            scheduler: scheduler.clone(),
            to: to.clone(),
            removals: (removals.clone(), removals.peek()),
            held: Default::default(),
            has_leftover: Default::default(),
            slice_began: Default::default(),
            stop: Default::default(),
            undecodable: Default::default(),
        });
        let (addr, mailbox) = mailbox::open_quiet(Name::Shared(recipient_type.name.clone()));
        let serve = Serve::new(&mailbox, LetterHandler(Letter::handle));
        let mut server = Server { recipient: &recipient, addr, mailbox: &mailbox, serve };
        let next_letter = scheduler.first_letter(to);
        let mut fetcher =
            Fetcher { recipient: &recipient, recipient_type, wakeup, failed, resets, next_letter };
        let mut suspects = Suspects::new(scheduler, to);
        let outcome = fetcher.run(&mut server, &mut suspects, slot).await;
        if let Err(stop) = &outcome {
            let _ = recipient.stop.set(stop.clone());
            drop(server.addr);
            // No letter may be fetched again while a handler of it is undecided.
            let _ = server.serve.await;
            // A removal that has stopped it may be undecided too.
            let _ = core.flush().await;
            let _ = suspects.clear_all().await;
        }
        let obstacle = match &outcome {
            Err(Stop::Store(Error::InDoubt(_))) => None,
            Err(Stop::Store(error)) => Some(error).filter(|error| !error.is_outage()),
            _ => recipient.undecodable.get(),
        };
        if let Some(error) = obstacle {
            let _ = note_obstacle(core, to, error).await;
        }
        if core.resets() != resets {
            // After a failover, the ids of failed letters may have been given to other letters.
            failed.clear();
        }
        outcome
    }
}
