//! The variable behind a stored timer's name, which says whether a setting is pending, and which.
//!
//! A setting is pending only under the count of [`removals`] that it was made or loaded with.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::{Delivery, DeliveryId, timer_key};
use crate::Result;
use crate::store::address::Address;
use crate::store::core::{Core, Fetched, Pool, RowVar, Time, note, note_refusal};
use crate::store::removals::removals;
use crate::table::{Row, RowKey, Text, Write};

#[derive(Clone, Copy)]
pub(super) enum Due {
    At(Time),
    /// It counts from when the row is written, so only the row has the time.
    After(Duration),
}

#[derive(Clone)]
struct TimerState {
    setting: Option<(DeliveryId, Due)>,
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
        self.setting().await.map(|(id, _)| id)
    }

    /// When the pending setting fires. A delay that is not written yet is counted from now.
    pub(super) async fn due(&self, core: &Core) -> Result<Option<Time>> {
        let (id, delay) = match self.setting().await {
            None => return Ok(None),
            Some((_, Due::At(time))) => return Ok(Some(time)),
            Some((id, Due::After(delay))) => (id, delay),
        };
        Ok(Some(match read(core, self.key.clone()).await.map_err(note_refusal)? {
            Some((written, Due::At(time))) if written == id => time,
            _ => core.clock.now().plus(delay),
        }))
    }

    async fn setting(&self) -> Option<(DeliveryId, Due)> {
        self.state.with(|state| state.setting.filter(|_| state.count == self.count)).await
    }

    /// `row` has the time or the delay of `due`.
    pub(super) async fn set(&self, id: i64, due: Due, row: Row) {
        self.update(Some((DeliveryId::Timer(id), due))).await;
        note(match due {
            Due::After(_) => Write::PutDelayed(self.key.clone(), row, "due"),
            Due::At(_) => Write::Put(self.key.clone(), row),
        });
    }

    pub(super) async fn clear(&self) {
        self.update(None).await;
        note(Write::Delete(self.key.clone()));
    }

    async fn update(&self, setting: Option<(DeliveryId, Due)>) {
        self.state.update(|state| (state.setting, state.count) = (setting, self.count)).await;
    }
}

/// In the current block. Gives whether the timer was pending.
pub(in crate::store) async fn cancel_timer(
    core: &Arc<Core>,
    of: &Address,
    name: &Text,
) -> Result<bool> {
    let cell = TimerCell::find(core, of, name).await?;
    let is_pending = cell.pending().await.is_some();
    if is_pending {
        cell.clear().await;
    }
    Ok(is_pending)
}

async fn fetch(core: Arc<Core>, key: RowKey, removals: RowVar<u64>) -> Result<Fetched<TimerState>> {
    // The count of removals is read before the row. A removal that the row's read misses then raises
    // the count. One that it sees has left no setting, since a later `set` would have loaded this variable.
    let count = removals.peek();
    let setting = read(&core, key).await?;
    Ok(Fetched::new("a stored timer", TimerState { setting, count, removals }, 0))
}

async fn read(core: &Core, key: RowKey) -> Result<Option<(DeliveryId, Due)>> {
    let delivery = core.find(key).await?.map(|found| Delivery::of_timer(found.row()));
    Ok(delivery.and_then(|Delivery { id, timer, .. }| Some((id, Due::At(timer?.due)))))
}
