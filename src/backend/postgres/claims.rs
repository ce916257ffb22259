//! Sharing out mail and outbox items. A claim lapses unless its process keeps renewing it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::super::Lease;
use super::link::{Link, Result, Session};
use crate::change::Address;
use crate::random::random;

const CLAIM: &str = "INSERT INTO transactors_claims AS claim \
    SELECT id, $2, now() + $3 * interval '1 second' FROM unnest($1::bigint[]) id ORDER BY id \
    ON CONFLICT (id) DO UPDATE SET process = excluded.process, until = excluded.until \
    WHERE claim.process = excluded.process OR claim.until < now() RETURNING id";
const RELEASE: &str = "DELETE FROM transactors_claims WHERE id = ANY (ARRAY ( \
    SELECT id FROM transactors_claims WHERE id = ANY ($1) AND process = $2 FOR UPDATE SKIP LOCKED))";
const EXPIRE: &str = "DELETE FROM transactors_claims WHERE id = ANY (ARRAY ( \
    SELECT id FROM transactors_claims WHERE until < now() FOR UPDATE SKIP LOCKED))";

pub(super) struct Claims {
    link: Arc<Link>,
    pub(super) process: i64,
    state: Mutex<State>,
    has_released: Notify,
}

#[derive(Default)]
struct State {
    /// With how many leases each has.
    held: HashMap<i64, usize>,
    released: HashSet<i64>,
}

struct Held(Arc<Claims>, i64);

impl Drop for Held {
    fn drop(&mut self) {
        let Self(claims, id) = self;
        let mut state = claims.state.lock();
        if state.held.get_mut(id).is_some_and(|leases| (*leases -= 1, *leases == 0).1) {
            state.held.remove(id);
            state.released.insert(*id);
            drop(state);
            claims.has_released.notify_one();
        }
    }
}

/// Negative, since an outbox item is claimed by its own id. FNV-1a, which all releases agree on.
pub(super) fn id_of(post: &Address) -> i64 {
    let bytes = post.kind.bytes().chain([0]).chain(post.key.bytes());
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    bytes.fold(0xcbf2_9ce4_8422_2325, step).cast_signed() | i64::MIN
}

impl Claims {
    pub(super) fn start(link: Arc<Link>) -> Arc<Self> {
        let (process, state) = (random().cast_signed(), Mutex::default());
        let claims = Arc::new(Self { link, process, state, has_released: Notify::new() });
        tokio::spawn(claims.clone().tend());
        claims
    }

    /// Those that it has been given.
    pub(super) async fn take(self: &Arc<Self>, ids: &[i64]) -> Result<HashMap<i64, Lease>> {
        ids.iter().for_each(|id| _ = self.state.lock().released.remove(id));
        let granted = self.ask(ids).await?;
        let mut state = self.state.lock();
        let lease = |id| {
            *state.held.entry(id).or_default() += 1;
            (id, Some(Box::new(Held(self.clone(), id)) as _))
        };
        Ok(granted.into_iter().map(lease).collect())
    }

    async fn ask(&self, ids: &[i64]) -> Result<Vec<i64>> {
        let span = self.link.connector.timeout.as_secs_f64() / 2.0;
        let ask = |session: Arc<Session>| async move {
            session.query(CLAIM, &[&ids, &self.process, &span]).await
        };
        self.link.run(ask).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// A failure here only makes a claim lapse.
    async fn tend(self: Arc<Self>) {
        loop {
            let renewal = Instant::now() + self.link.connector.timeout / 6;
            while Instant::now() < renewal
                && timeout_at(renewal, self.has_released.notified()).await.is_ok()
            {
                self.release().await;
            }
            let held: Vec<_> = self.state.lock().held.keys().copied().collect();
            if !held.is_empty() {
                let _ = self.ask(&held).await;
            }
        }
    }

    pub(super) async fn release_all(&self) {
        {
            let State { held, released } = &mut *self.state.lock();
            released.extend(held.drain().map(|(id, _)| id));
        }
        self.release().await;
    }

    async fn release(&self) {
        let released = &Vec::from_iter(std::mem::take(&mut self.state.lock().released));
        if !released.is_empty() {
            let release = |session: Arc<Session>| async move {
                session.query(RELEASE, &[released, &self.process]).await
            };
            let _ = self.link.run(release).await;
        }
    }
}

/// Deletes what dead processes have left.
pub(super) async fn expire(session: &Session) -> Result<()> {
    session.query(EXPIRE, &[]).await.map(drop)
}
