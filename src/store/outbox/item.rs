//! An item of an outbox: its row, and the variable through which blocks change it.

use std::sync::Arc;

use crate::Result;
use crate::backend::Found;
use crate::backend::format::OUTBOX;
use crate::store::core::{Core, Fetched, Pool, RowVar, Time, note};
use crate::table::{Row, RowKey, Text, Write, values};

/// One row of the table.
#[derive(Clone)]
pub(in crate::store) struct Item {
    pub(in crate::store) id: i64,
    pub(in crate::store) outbox: Text,
    /// The id that its handler gets. No other store gives it out, not even a restored copy.
    pub(in crate::store) token: Text,
    pub(in crate::store) json: Text,
    /// The attempts that have been counted.
    pub(in crate::store) attempts: u32,
    pub(in crate::store) due: Time,
    pub(in crate::store) pushed: Time,
    /// The start of its last failure.
    pub(in crate::store) error: Option<Text>,
}

impl Item {
    pub(in crate::store) fn read(row: &Row) -> Self {
        let mut fields = row.fields();
        let (id, outbox, token, json) =
            (fields.integer(), fields.text(), fields.text(), fields.text());
        let attempts = fields.integer().max(0).try_into().unwrap_or(u32::MAX);
        let (due, pushed) = (Time(fields.integer()), Time(fields.integer()));
        Self { id, outbox, token, json, attempts, due, pushed, error: fields.optional_text() }
    }

    fn row(&self) -> Row {
        let Self { id, outbox, token, json, attempts, due, pushed, error } = self;
        values![*id, outbox, token, json, i64::from(*attempts), *due, *pushed, error.as_ref()]
            .into()
    }
}

pub(super) fn key(id: i64) -> RowKey {
    RowKey::new(&OUTBOX, values![id])
}

pub(in crate::store) fn push(outbox: Text, token: Text, json: Text, now: Time) -> Write {
    let item = Item { id: 0, outbox, token, json, attempts: 0, due: now, pushed: now, error: None };
    Write::Append(&OUTBOX, item.row())
}

/// An item that the current block has found in the store.
pub(super) struct ItemCell {
    var: RowVar<Option<Found>>,
    pub(super) found: Found,
    /// It has no JSON if `found` is a stub.
    pub(super) item: Item,
}

impl ItemCell {
    pub(super) async fn find(core: &Arc<Core>, id: i64) -> Result<Option<Self>> {
        let var = core.load(&core.entry(Pool::Other, &key(id)), || fetch(core.clone(), id)).await?;
        let found = var.get().await;
        Ok(found.map(|found| Self { var, item: Item::read(found.row()), found }))
    }

    /// Loads the row outside a block, to learn its size.
    pub(super) async fn peek(core: &Arc<Core>, id: i64) -> Result<Option<Found>> {
        let entry = core.entry(Pool::Other, &key(id));
        Ok(core.preload(&entry, || fetch(core.clone(), id)).await?.peek())
    }

    /// `None` if another process has finished with `item`.
    pub(super) async fn find_again(core: &Arc<Core>, item: &Item) -> Result<Option<Self>> {
        Ok(Self::find(core, item.id).await?.filter(|own| own.item.token == item.token))
    }

    pub(super) async fn replace(&self, item: &Item) {
        let row = item.row();
        self.var.set(Some(Found::small(&OUTBOX, row.clone()))).await;
        note(Write::Put(key(item.id), row));
    }

    pub(super) async fn delete(&self) {
        self.var.set(None).await;
        note(Write::Delete(key(self.item.id)));
    }
}

/// An absence is not cached, since after a failover the id may be given to a new item.
async fn fetch(core: Arc<Core>, id: i64) -> Result<Fetched<Option<Found>>> {
    let found = core.find(key(id)).await?;
    let bytes = found.as_ref().map_or(0, |found| OUTBOX.payload_bytes(found.row()));
    Ok(Fetched { is_transient: found.is_none(), ..Fetched::new("an outbox item", found, bytes) })
}
