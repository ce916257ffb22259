//! The task that finds requests, applies those that this process can, and answers them.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{ready, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::edit::EditableType;
use super::request::{Action, Request};
use crate::backend::Scan;
use crate::backend::format::{REQUESTS, REQUESTS_BY_ID};
use crate::store::Store;
use crate::store::core::{Core, Fetched, Pool, note};
use crate::store::front::OpenStore;
use crate::store::notes::Note;
use crate::table::{RowKey, Text, Write, values};
use crate::util::background::BackgroundTask;
use crate::{Error, Result, atomic};

const PAGE: usize = 64;
/// A request for all dead letters settles so many at a time.
const LETTERS_AT_ONCE: usize = 256;
const ANSWER_KEPT_FOR: Duration = Duration::from_secs(3600);
/// Nobody waits for a probe that is older, so any process may clear it away.
const PROBE_KEPT_FOR: Duration = Duration::from_secs(600);

pub(in crate::store) struct Requests {
    store: Store,
    types: Vec<EditableType>,
}

impl BackgroundTask for Requests {
    async fn run(&mut self) {
        self.core().keep_polling("an operator's request", || self.answer_all()).await;
    }
}

impl Requests {
    pub(in crate::store) fn new(store: Arc<OpenStore>, types: Vec<EditableType>) -> Self {
        Self { store: Store::inner(store), types }
    }

    fn core(&self) -> &Arc<Core> {
        &self.store.open.core
    }

    fn find_type(&self, name: &Text) -> Option<&EditableType> {
        self.types.iter().find(|known| known.name == *name)
    }

    fn is_for_this_process(&self, request: &Request) -> bool {
        match &request.action {
            Some(Action::Edit(to, _)) => self.find_type(&to.type_name).is_some(),
            Some(Action::Probe(name)) => {
                let is_abandoned = self.core().clock.now().since(request.time) > PROBE_KEPT_FOR;
                self.find_type(name).is_some() || is_abandoned
            }
            Some(Action::Resend(_) | Action::Discard(_)) => true,
            None => false,
        }
    }

    /// In the order in which they were made.
    async fn answer_all(&self) -> Result<()> {
        let (core, mut next) = (self.core(), Some(i64::MIN));
        while let Some(first) = next.take() {
            let page = core.scan(Scan::new(&REQUESTS_BY_ID, [], values![first], PAGE)).await?;
            for found in page.rows {
                let request = Request::read(found.row());
                next = request.id.checked_add(1).filter(|_| page.has_more);
                if self.is_for_this_process(&request)
                    && let Some(row) = core.complete(found, |row| row).await?
                {
                    self.answer(&Request::read(&row)).await?;
                }
            }
        }
        Ok(())
    }

    /// An error leaves the request for another try.
    async fn answer(&self, request: &Request) -> Result<()> {
        let applied = AssertUnwindSafe(self.apply(request)).catch_unwind().await;
        match applied.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) {
            Ok(()) => Ok(()),
            Err(error @ (Error::InDoubt(_) | Error::Stalled(_) | Error::Closed)) => Err(error),
            Err(error) if error.is_outage() => Err(error),
            Err(refusal) => {
                if atomic(|| self.take(request, Some(&refusal))).await? {
                    let error = refusal.to_string();
                    tracing::warn!(request.id, ?error, "an operator's request is refused");
                }
                Ok(())
            }
        }
    }

    async fn apply(&self, request: &Request) -> Result<()> {
        let Some(action) = &request.action else { return Ok(()) };
        if let Action::Resend(None) | Action::Discard(None) = action {
            self.settle_all(action, request.id.cast_unsigned()).await?;
        }
        let block = || async {
            if !self.take(request, None).await? {
                return Ok(());
            }
            let lacks = |name| Error::abort(format!("no service has had the type {name:?}"));
            match action {
                Action::Edit(to, edit) => {
                    let known =
                        self.find_type(&to.type_name).ok_or_else(|| lacks(&to.type_name))?;
                    (known.apply)(&self.store.open, to, edit).await
                }
                Action::Probe(name) => self.find_type(name).map(drop).ok_or_else(|| lacks(name)),
                Action::Resend(ids) | Action::Discard(ids) => {
                    for id in ids.iter().flatten() {
                        if !self.settle(action, *id).await? {
                            return Err(Error::abort(format!("there is no dead letter {id}")));
                        }
                    }
                    Ok(())
                }
            }
        };
        atomic(block).await
    }

    /// For the dead letters before the id `end`. A repeat is harmless, since those that fail again get
    /// later ids.
    async fn settle_all(&self, action: &Action, end: u64) -> Result<()> {
        let ids = self.store.dead_letters().map_ok(|letter| letter.id());
        let mut chunks = ids.try_take_while(|id| ready(Ok(*id < end))).try_chunks(LETTERS_AT_ONCE);
        while let Some(ids) = chunks.next().await.transpose().map_err(|failure| failure.1)? {
            try_join_all(Vec::from_iter(ids.into_iter().map(|id| self.settle(action, id)))).await?;
        }
        Ok(())
    }

    /// Gives whether there was such a dead letter.
    async fn settle(&self, action: &Action, id: u64) -> Result<bool> {
        match action {
            Action::Resend(_) => self.store.resend(id).await,
            _ => self.store.discard(id).await,
        }
    }

    /// Replaces the request with its answer, in the current block. Gives false if another process has.
    async fn take(&self, request: &Request, refusal: Option<&Error>) -> Result<bool> {
        let (core, key) = (self.core(), RowKey::new(&REQUESTS, values![request.id]));
        let entry = core.entry(Pool::Other, &key);
        let token = core.load(&entry, || fetch_token(core.clone(), key.clone())).await?;
        // After a failover, the id may be another request's.
        let is_this = token.update(|own| own.take_if(|own| *own == request.token).is_some()).await;
        if is_this {
            note(Write::Delete(key));
            note(Note::of(refusal).put(&request.token, core.clock.now().plus(ANSWER_KEPT_FOR)));
        }
        Ok(is_this)
    }
}

async fn fetch_token(core: Arc<Core>, key: RowKey) -> Result<Fetched<Option<Text>>> {
    let token = core.find(key).await?.map(|found| Request::read(found.row()).token);
    Ok(Fetched { is_transient: true, ..Fetched::new("an operator's request", token, 0) })
}
