//! Keeps the store's timeout for a write, since the writer's own thread may be stuck in a sync.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use crate::Error;
use crate::backend::{Batch, Notice};
use crate::store::core::{Core, Origin, Queued};
use crate::txn::{Deferred, Prepared};
use crate::util::timer::Reminder;

/// The watchdog looks at a write so often in each timeout. It gives the write up once its count of looks
/// shows that a whole timeout has passed.
const LOOKS_PER_TIMEOUT: u32 = 4;

/// A batch that is being written, and the clusters that it is folded from.
pub(super) struct InFlight {
    pub(super) clusters: Vec<Queued>,
    pub(super) batch: Batch,
}

impl InFlight {
    /// Rolls the clusters back in memory, and has all that they have changed loaded afresh. `then`
    /// runs before any other block can.
    pub(super) fn doubt(&self, core: &Core, error: &Error, then: impl FnOnce(&mut Deferred)) {
        tracing::warn!(%error, "a write to a store is in doubt");
        let changed = self.batch.changed().cloned().map(Notice::Changed);
        let fail = |deferred: &mut Deferred| {
            Prepared::fail(self.clusters.iter().map(|next| &next.cluster), error, deferred);
            then(deferred);
        };
        let notices = changed.chain(self.batch.own_notices()).collect();
        core.apply((notices, Origin::Own), fail, &mut |_| ());
    }
}

pub(super) struct Watchdog {
    core: Arc<Core>,
    reminder: Arc<Reminder<Self>>,
    state: Mutex<State>,
    /// Held while the watchdog acts in the writer's place.
    acting: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The write in flight, and how often it has been looked at.
    write: Option<(Arc<InFlight>, u32)>,
    is_set: bool,
}

impl Watchdog {
    pub(super) fn new(core: Arc<Core>) -> Arc<Self> {
        Arc::new_cyclic(|own| Self {
            core,
            reminder: Reminder::new(own.clone(), Self::look),
            state: Mutex::default(),
            acting: Mutex::default(),
        })
    }

    pub(super) fn watch(&self, write: Arc<InFlight>) {
        let mut state = self.state.lock();
        state.write = Some((write, 0));
        if !std::mem::replace(&mut state.is_set, true) {
            drop(state);
            self.set();
        }
    }

    /// Returns false if the write has been given up, once that is complete.
    pub(super) fn finish(&self) -> bool {
        let _acting = self.acting.lock();
        self.state.lock().write.take().is_some()
    }

    fn set(&self) {
        let period = (self.core.timeout / LOOKS_PER_TIMEOUT).max(Duration::from_millis(1));
        self.reminder.clone().set(period);
    }

    fn look(&self) {
        let (acting, mut state) = (self.acting.lock(), self.state.lock());
        let late = state.write.take_if(|(_, looks)| {
            *looks += 1;
            *looks > LOOKS_PER_TIMEOUT + 1
        });
        let looks_again = state.write.is_some();
        state.is_set = looks_again;
        self.core.is_stuck.fetch_or(late.is_some(), SeqCst);
        drop(state);
        if let Some((write, _)) = late {
            let silence = self.core.no_answer();
            let rest = |deferred: &mut Deferred| self.core.queue.fail_all(&[], &silence, deferred);
            write.doubt(&self.core, &silence.clone().into_doubt(), rest);
        }
        drop(acting);
        if looks_again {
            self.set();
        }
    }
}
