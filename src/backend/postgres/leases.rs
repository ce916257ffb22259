//! Sharing out work among processes. A lease lapses after half of the store's timeout, unless its
//! process keeps renewing it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use super::link::Link;
use super::pipeline::{self, Bounds, Statement};
use super::values::field;
use crate::backend::{Answer, Lease};
use crate::table::RowKey;
use crate::util::fingerprint::fingerprint;
use crate::util::random::random;
use crate::{Error, Result};

pub(super) struct Leases {
    link: Arc<Link>,
    process: i64,
    state: Mutex<State>,
    has_work: Notify,
}

/// Each lease is known by a hash of its name.
#[derive(Default)]
struct State {
    wanted: Vec<(i64, oneshot::Sender<Result<Option<Lease>>>)>,
    /// The leases that this process has, each with its number of holders.
    held: HashMap<i64, usize>,
    released: HashSet<i64>,
}

struct Release(Arc<Leases>, i64);

impl Drop for Release {
    fn drop(&mut self) {
        let Self(leases, id) = self;
        let mut state = leases.state.lock();
        if state.held.get_mut(id).is_some_and(|holders| (*holders -= 1, *holders == 0).1) {
            state.held.remove(id);
            state.released.insert(*id);
            drop(state);
            leases.has_work.notify_one();
        }
    }
}

impl Leases {
    pub(super) fn start(link: Arc<Link>) -> Arc<Self> {
        let (process, state) = (random().cast_signed(), Mutex::default());
        let leases = Arc::new(Self { link, process, state, has_work: Notify::new() });
        tokio::spawn(leases.clone().serve());
        leases
    }

    pub(super) fn take(&self, name: &RowKey) -> Answer<Option<Lease>> {
        let (id, (reply, answer)) =
            (fingerprint(name.as_bytes().iter().copied()).cast_signed(), oneshot::channel());
        self.state.lock().wanted.push((id, reply));
        self.has_work.notify_one();
        Box::pin(async { answer.await.unwrap_or(Err(Error::Closed)) })
    }

    /// One request at a time, so that a release cannot overtake a later request for the same lease.
    async fn serve(self: Arc<Self>) {
        let period = self.link.server.timeout / 6;
        let mut renewal = Instant::now() + period;
        loop {
            let _ = timeout_at(renewal, self.has_work.notified()).await;
            let renews = Instant::now() >= renewal;
            if renews {
                renewal = Instant::now() + period;
            }
            let (requests, wanted, released) = self.take_work(renews);
            let granted = self.exchange(&wanted, &released).await;
            for (id, reply) in requests {
                let granted =
                    granted.as_ref().map(|granted| granted.get(&id)).map_err(Error::clone);
                let lease = |is_taken_over: &bool| self.hold(id, *is_taken_over);
                let _ = reply.send(granted.map(|granted| granted.map(lease)));
            }
        }
    }

    #[expect(clippy::type_complexity, reason = "the requests, and the ids to take and to release")]
    fn take_work(
        &self,
        renews: bool,
    ) -> (Vec<(i64, oneshot::Sender<Result<Option<Lease>>>)>, HashSet<i64>, HashSet<i64>) {
        let State { wanted, held, released } = &mut *self.state.lock();
        let (requests, mut released) = (std::mem::take(wanted), std::mem::take(released));
        let renewed = held.keys().filter(|_| renews);
        let wanted: HashSet<_> =
            requests.iter().map(|(id, _)| id).chain(renewed).copied().collect();
        released.retain(|id| !wanted.contains(id) && !held.contains_key(id));
        (requests, wanted, released)
    }

    fn hold(self: &Arc<Self>, id: i64, is_taken_over: bool) -> Lease {
        *self.state.lock().held.entry(id).or_default() += 1;
        Lease { is_taken_over, _release: Some(Box::new(Release(self.clone(), id))) }
    }

    /// Gives those of `wanted` that it now has, each with whether it was taken over. A failure only
    /// makes leases lapse.
    async fn exchange(
        &self,
        wanted: &HashSet<i64>,
        released: &HashSet<i64>,
    ) -> Result<HashMap<i64, bool>> {
        if wanted.is_empty() && released.is_empty() {
            return Ok(HashMap::new());
        }
        let server = &self.link.server;
        let statement = [Statement::new(|bound| {
            let (schema, timeout, process) =
                (&server.schema, server.timeout_ms(), bound.integer(self.process));
            let [wanted, released] =
                [wanted, released].map(|ids| bound.integers(ids.iter().copied()));
            format!(
                "SELECT * FROM {schema}transactors_lease({process}, {timeout}, {wanted}, {released})"
            )
        })];
        let rows = self.link.run(None, async |connection| {
            pipeline::send(&connection, &statement, Bounds::WHOLE).await.into_rows()
        });
        rows.await?.iter().flatten().map(|row| Ok((field(row, 0)?, field(row, 1)?))).collect()
    }

    /// Gives up every lease, so that other processes need not wait for them to lapse.
    pub(super) async fn release_all(&self) {
        let released = {
            let State { wanted, held, released } = &mut *self.state.lock();
            wanted.clear();
            held.drain().map(|(id, _)| id).chain(released.drain()).collect()
        };
        let _ = self.exchange(&HashSet::new(), &released).await;
    }
}
