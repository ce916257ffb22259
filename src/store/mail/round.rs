//! A round: one transactor's letters and timers, fetched a page at a time and served in order.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::letter::{Bundle, Letter, Number, Opener, Piece, Stop};
use crate::actor::{Handler, Serve};
use crate::backend::{FIRST_TURN, Post, Turn};
use crate::change::{Address, Id};
use crate::store::core::Core;
use crate::store::stored::Kind;
use crate::txn::Name;
use crate::{Addr, Error, Mailbox, Result, mailbox};

/// So many transactors have their mail handled at once.
const SLOTS: usize = 256;
/// So many letters are fetched among them, though each may have its even share.
const FETCHED: usize = 512;
/// So many letters wait in `retry` in memory.
const ROOM_ASIDE: usize = 1024;
/// So many letters that cannot be decoded are remembered, to warn of each only once.
const MOST_WARNINGS: usize = 1024;

/// What all rounds share.
pub(super) struct Office<'a> {
    core: &'a Arc<Core>,
    slots: Semaphore,
    letters: Semaphore,
    room_aside: Arc<Semaphore>,
    warned: Mutex<HashSet<Number>>,
}

impl<'a> Office<'a> {
    pub(super) fn new(core: &'a Arc<Core>) -> Self {
        let (slots, room_aside) = (Semaphore::new(SLOTS), Arc::new(Semaphore::new(ROOM_ASIDE)));
        Self { core, slots, letters: Semaphore::new(FETCHED), room_aside, warned: Mutex::default() }
    }

    /// How many a round may fetch. It leaves half of what is free, since its letters may hang.
    fn page(&self) -> (usize, Option<SemaphorePermit<'_>>) {
        let share = FETCHED / (SLOTS - self.slots.available_permits()).max(1);
        let length = share.min(self.letters.available_permits() / 2);
        (length.max(FETCHED / SLOTS), self.letters.try_acquire_many(length as u32).ok())
    }

    fn is_news(&self, undecodable: Number) -> bool {
        let mut warned = self.warned.lock();
        if warned.len() >= MOST_WARNINGS {
            warned.clear();
        }
        warned.insert(undecodable)
    }
}

/// Tells a round that there may be more for it.
#[derive(Default)]
pub(super) struct Bell {
    is_rung: AtomicBool,
    is_sweep: AtomicBool,
    round: AtomicWaker,
}

impl Bell {
    pub(super) fn ring(&self, is_sweep: bool) {
        self.is_sweep.fetch_or(is_sweep, Relaxed);
        self.is_rung.store(true, Relaxed);
        self.round.wake();
    }
}

pub(super) struct Round<'a> {
    office: &'a Office<'a>,
    kind: &'a Kind,
    to: Address,
    bell: Arc<Bell>,
    /// It has none while all its letters are set aside.
    slot: Option<SemaphorePermit<'a>>,
    /// Letters to bury without running them again.
    misused: HashMap<Number, Error>,
}

/// The letters that are in memory, and their server.
struct Counter<'a, H: Handler<Letter, F>, F> {
    bundle: Arc<Bundle>,
    addr: Addr<Letter>,
    mailbox: &'a Mailbox<Letter>,
    serve: Serve<'a, Letter, H, F>,
}

impl<H: Handler<Letter, F>, F: Future<Output = Result<()>>> Counter<'_, H, F> {
    /// Serves until `poll` is ready.
    async fn serve_until<T>(
        &mut self,
        mut poll: impl FnMut(&Self, &mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Stop> {
        poll_fn(|cx| {
            let _ = self.serve.poll_unpin(cx);
            self.bundle
                .stop
                .get()
                .cloned()
                .map_or_else(|| poll(self, cx).map(Ok), |stop| Poll::Ready(Err(stop)))
        })
        .await
    }

    async fn serve_during<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T, Stop> {
        let mut work = pin!(work);
        self.serve_until(|_, cx| work.as_mut().poll(cx)).await?.map_err(Stop::Trouble)
    }

    /// Whether all have been handled or set aside.
    fn is_idle(&self) -> bool {
        self.serve.is_idle() && self.mailbox.is_empty()
    }
}

fn when(condition: bool) -> Poll<()> {
    if condition { Poll::Ready(()) } else { Poll::Pending }
}

impl<'a> Round<'a> {
    /// Waits for a slot.
    pub(super) async fn new(office: &'a Office<'a>, kind: &'a Kind, to: Address) -> Self {
        let slot = office.slots.acquire().await.ok();
        Self { office, kind, to, bell: Arc::default(), slot, misused: HashMap::new() }
    }

    pub(super) fn bell(&self) -> Arc<Bell> {
        self.bell.clone()
    }

    /// Until nothing is left in memory, and the bell is silent.
    pub(super) async fn run(mut self) {
        loop {
            match self.attempt().await {
                Ok(()) if !self.bell.is_rung.load(Relaxed) => return,
                Ok(()) | Err(Stop::Outdated) => {}
                Err(Stop::Misused(letter, error)) => drop(self.misused.insert(letter, error)),
                Err(Stop::Trouble(error)) => {
                    if !self.office.core.is_closing() {
                        tracing::warn!(to = %self.to, %error, "stored mail has to wait");
                    }
                    return self.office.core.desk.note_leftover();
                }
            }
        }
    }

    async fn attempt(&mut self) -> Result<(), Stop> {
        let Office { core, room_aside, .. } = self.office;
        let removals = core.removals(&self.to).await.map_err(Stop::Trouble)?;
        let bundle = Arc::new(Bundle {
            core: Arc::clone(core),
            to: self.to.clone(),
            removals: (removals.clone(), removals.load()),
            room_aside: room_aside.clone(),
            held: Mutex::default(),
            stop: OnceLock::new(),
        });
        let (addr, mailbox) = mailbox::open_quiet(Name::Shared(self.kind.name.clone()));
        let serve = Serve::new(&mailbox, Opener(Letter::handle));
        let mut counter = Counter { bundle, addr, mailbox: &mailbox, serve };
        let outcome = self.work(&mut counter).await;
        if let Err(stop) = &outcome {
            let _ = counter.bundle.stop.set(stop.clone());
            drop(counter.addr);
            // No letter may be fetched again while a handler of it is undecided.
            let _ = counter.serve.await;
            // A removal that has stopped it may be undecided too.
            core.flush().await;
        }
        outcome
    }

    async fn work<H, F>(&mut self, counter: &mut Counter<'_, H, F>) -> Result<(), Stop>
    where
        H: Handler<Letter, F>,
        F: Future<Output = Result<()>>,
    {
        let mut after = (Id(0), FIRST_TURN);
        loop {
            self.bell.is_rung.store(false, Relaxed);
            if self.bell.is_sweep.swap(false, Relaxed) {
                after.0 = Id(0);
            }
            self.pass(counter, &mut after).await?;
            let bell = &self.bell;
            let is_over = counter.serve_until(|counter, cx| {
                bell.round.register(cx.waker());
                match bell.is_rung.load(Relaxed) {
                    true => Poll::Ready(false),
                    false => when(counter.bundle.held.lock().is_empty()).map(|()| true),
                }
            });
            if is_over.await? {
                return Ok(());
            }
        }
    }

    /// Goes through what the store has now. Other transactors get their turn between the pages.
    async fn pass<H, F>(
        &mut self,
        counter: &mut Counter<'_, H, F>,
        after: &mut (Id, Turn),
    ) -> Result<(), Stop>
    where
        H: Handler<Letter, F>,
        F: Future<Output = Result<()>>,
    {
        let (office, mut lease, mut has_more) = (self.office, None, true);
        while has_more {
            let _slot = match self.slot.take() {
                Some(slot) => Some(slot),
                None => {
                    counter.serve_during(office.slots.acquire().map(|slot| Ok(slot.ok()))).await?
                }
            };
            if lease.is_none() {
                let claim = office.core.read(|backend| backend.claim(self.to.clone()));
                lease = counter.serve_during(claim).await?;
            }
            if lease.is_none() {
                // In case the process that has it dies.
                office.core.desk.note_leftover();
                break;
            }
            // One of these may be handled while the store is being read, and so be fetched in vain.
            let held = counter.bundle.held.lock().clone();
            let (length, mut room) = office.page();
            let fetch = office.core.read(|backend| backend.post(self.to.clone(), *after, length));
            let post = counter.serve_during(fetch).await?;
            if let Some(room) = &mut room {
                let fetched = post.letters.rows.len() + post.timers.rows.len();
                drop(room.split(room.num_permits().saturating_sub(fetched)));
            }
            has_more = self.sort(post, after, |piece| {
                held.contains(&piece.number()) || self.hand_in(piece, counter)
            });
            counter.serve_until(|counter, _| when(counter.is_idle())).await?;
        }
        Ok(())
    }

    /// Gives `take` each piece that is due, and moves `after` on. Returns whether there are more.
    fn sort(
        &self,
        post: Post,
        after: &mut (Id, Turn),
        mut take: impl FnMut(Piece) -> bool,
    ) -> bool {
        let (core, Post { letters, timers }) = (self.office.core, post);
        let (mut more_letters, mut more_timers) = (!letters.is_last, !timers.is_last);
        for (id, call) in letters.rows {
            // The rest may not overtake it.
            if !take(Piece::Letter(id, call)) {
                more_letters = false;
                break;
            }
            after.0 = id;
        }
        let now = core.clock.now();
        for (name, setting) in timers.rows {
            if setting.due > now {
                core.desk.note_timer(setting.due);
                more_timers = false;
                break;
            }
            after.1 = (setting.due, setting.id);
            take(Piece::Timer(name, setting));
        }
        if !more_timers {
            // A timer may be set for any time, the past included.
            after.1 = FIRST_TURN;
        }
        more_letters || more_timers
    }

    /// Returns false if it cannot be decoded.
    fn hand_in<H: Handler<Letter, F>, F>(&self, piece: Piece, counter: &Counter<'_, H, F>) -> bool {
        let opened = match (self.kind.open)(self.office.core, &self.to.key, piece.call()) {
            Ok(opened) => self.misused.get(&piece.number()).cloned().map_or(Ok(opened), Err),
            Err(error) => {
                if self.office.is_news(piece.number()) {
                    let (to, method, error) = (&self.to, &piece.call().method, error.to_string());
                    tracing::warn!(%to, ?method, ?error, "stored mail cannot be decoded, and is left");
                }
                if self.office.core.backend.is_shared() {
                    // Another process may take it, and leave those behind it to this one.
                    self.office.core.desk.note_leftover();
                }
                return false;
            }
        };
        counter.addr.try_send(Letter::new(counter.bundle.clone(), piece, opened)).is_ok()
    }
}
