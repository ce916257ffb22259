//! The variable behind a stored timer's name, which says whether a setting is pending, and which.
//!
//! A setting is pending only under the count of [`removals`] that it was made or loaded with.

use std::sync::Arc;

use super::delivery::{Delivery, DeliveryId, timer_key};
use crate::Result;
use crate::store::address::Address;
use crate::store::core::{Core, Fetched, Pool, RowVar, note};
use crate::store::removals::removals;
use crate::table::{Row, RowKey, Text, Write};

#[derive(Clone)]
struct TimerState {
    setting: Option<DeliveryId>,
    count: u64,
    removals: RowVar<u64>,
}

/// A timer, as the current block has it.
pub(super) struct TimerCell {
    key: RowKey,
    state: RowVar<TimerState>,
    count: u64,
}

impl TimerCell {
    pub(super) async fn find(core: &Arc<Core>, of: &Address, name: &Text) -> Result<Self> {
        let (removals, key) = (removals(core, of).await?, timer_key(of, name));
        let entry = core.entry(Pool::Other, &key);
        loop {
            let count = removals.get().await;
            let fetch = || fetch(core.clone(), key.clone(), removals.clone());
            let state = core.load(&entry, fetch).await?;
            if !state.peek().removals.is_stale() {
                return Ok(Self { key, state, count });
            }
            entry.discard(&state);
        }
    }

    pub(super) async fn pending(&self) -> Option<DeliveryId> {
        self.state.with(|state| state.setting.filter(|_| state.count == self.count)).await
    }

    /// With `is_delay`, the row's `due` counts from when it is written.
    pub(super) async fn set(&self, id: i64, row: Row, is_delay: bool) {
        self.update(Some(DeliveryId::Timer(id))).await;
        note(match is_delay {
            true => Write::PutDelayed(self.key.clone(), row, "due"),
            false => Write::Put(self.key.clone(), row),
        });
    }

    pub(super) async fn clear(&self) {
        self.update(None).await;
        note(Write::Delete(self.key.clone()));
    }

    async fn update(&self, setting: Option<DeliveryId>) {
        self.state.update(|state| (state.setting, state.count) = (setting, self.count)).await;
    }
}

async fn fetch(core: Arc<Core>, key: RowKey, removals: RowVar<u64>) -> Result<Fetched<TimerState>> {
    // The count of removals is read before the row. A removal that the row's read misses then raises
    // the count. One that it sees has left no setting, since a later `set` would have loaded this variable.
    let count = removals.peek();
    let setting = core.find(key).await?.map(|found| Delivery::of_timer(found.row()).id);
    Ok(Fetched::new("a stored timer", TimerState { setting, count, removals }, 0))
}
