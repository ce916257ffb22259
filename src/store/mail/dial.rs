//! The variable behind a stored timer's name, which says whether a setting is pending, and which.
//!
//! Removing a transactor cannot write to all its timers, which need not be in memory. It counts up
//! a variable instead, and a setting is pending only under the count that it was made or loaded with.

use std::sync::Arc;

use crate::backend::RowId;
use crate::change::{Address, Change, Due, Id, Setting, Text};
use crate::store::core::{Core, note};
use crate::store::row::confirm;
use crate::{Result, TVar};

#[derive(Clone)]
struct Face {
    setting: Option<Id>,
    count: u64,
    removals: TVar<u64>,
}

/// A timer, as the current block has it.
pub(super) struct Dial<'a> {
    of: &'a Address,
    name: &'a Text,
    face: TVar<Face>,
    count: u64,
}

impl Core {
    /// How often a transactor has been removed while this variable has lived. It is retired if the
    /// transactor's mail has changed unseen.
    pub(in crate::store) async fn removals(self: &Arc<Self>, of: &Address) -> Result<TVar<u64>> {
        let row = self.row(&RowId::Post(of.clone()));
        self.load(&row, |_| async { Ok(TVar::remade(0).named("stored mail")) }).await
    }
}

impl<'a> Dial<'a> {
    pub(super) async fn find(core: &Arc<Core>, of: &'a Address, name: &'a Text) -> Result<Self> {
        let removals = core.removals(of).await?;
        let count = removals.get().await;
        let row = core.row(&RowId::Timer(of.clone(), name.clone()));
        loop {
            confirm(&removals).await;
            let load = |core| load(core, of.clone(), name.clone(), removals.clone());
            let face = core.load(&row, load).await?;
            if !face.load().removals.is_retired() {
                return Ok(Self { of, name, face, count });
            }
            row.discard(&face);
        }
    }

    pub(super) async fn pending(&self) -> Option<Id> {
        let pending =
            self.face.with(|face| face.setting.filter(|_| face.count == self.count)).await;
        confirm(&self.face).await;
        pending
    }

    pub(super) async fn set(&self, setting: Option<Setting<Due>>) {
        let id = setting.as_ref().map(|setting| setting.id);
        self.face.update(|face| (face.setting, face.count) = (id, self.count)).await;
        confirm(&self.face).await;
        note(Change::Time(self.of.clone(), self.name.clone(), setting.map(Box::new)));
    }
}

async fn load(core: Arc<Core>, of: Address, name: Text, removals: TVar<u64>) -> Result<TVar<Face>> {
    // Counted first. A removal that the read misses then raises the count, and one that it sees has
    // left no setting, since a later one would have had this variable.
    let count = removals.load();
    let setting = core.read(|backend| backend.timer(of, name)).await?;
    Ok(TVar::remade(Face { setting, count, removals }).named("a stored timer"))
}
