//! Listing dead letters, and resending or discarding them.

use std::future::ready;
use std::sync::Arc;

use futures::Stream;

use super::core::{Core, Fetched, Pool, note, note_refusal};
use super::dead_letter::{Failed, StoredLetter, unused_ids};
use super::{Store, mail, outbox};
use crate::backend::Scan;
use crate::backend::format::{DEAD_LETTERS, DEAD_LETTERS_BY_ID};
use crate::table::{Row, RowKey, Write, values};
use crate::{Result, atomic};

const PAGE: usize = 256;

impl Store {
    /// The dead letters in the store, oldest first.
    ///
    /// It ends with the last of them, or after an error. Inside a block it gives
    /// [`Error::Misuse`](crate::Error::Misuse).
    pub fn dead_letters(&self) -> impl Stream<Item = Result<StoredLetter>> + Send + Unpin + use<> {
        self.pages("Store::dead_letters", i64::MIN, |store, first| async move {
            let page =
                store.core.scan(Scan::new(&DEAD_LETTERS_BY_ID, [], values![first], PAGE)).await?;
            let last = page.rows.last().filter(|_| page.has_more);
            let next = last.and_then(|last| last.row().fields().integer().checked_add(1));
            let mut letters = Vec::new();
            for found in page.rows {
                letters.extend(store.core.complete(found, read).await?);
            }
            Ok((letters, next))
        })
    }

    /// Turns a dead letter into mail again, behind any that waits. Returns whether there was one.
    ///
    /// A job goes back to its outbox under the same id, and its attempts count from the start.
    ///
    /// It is part of the current block, or else a block of its own.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`] and of the store.
    pub async fn resend(&self, id: u64) -> Result<bool> {
        atomic(|| async {
            let Some(dead) = take(&self.open.core, id).await? else {
                return Ok(false);
            };
            let now = self.open.core.clock.now();
            note(match dead.failed {
                Failed::Mail { to, method, arguments } => {
                    mail::send(&to, &mail::Call { method, arguments }, now)
                }
                Failed::Job { outbox, token, item } => outbox::push(outbox, token, item, now),
            });
            Ok(true)
        })
        .await
    }

    /// Deletes a dead letter. Returns whether there was one.
    ///
    /// It is part of the current block, or else a block of its own.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`] and of the store.
    pub async fn discard(&self, id: u64) -> Result<bool> {
        atomic(|| async { Ok(take(&self.open.core, id).await?.is_some()) }).await
    }
}

fn read(row: Option<Row>) -> Option<StoredLetter> {
    row.as_ref().map(StoredLetter::read)
}

/// Deletes a dead letter, in the current block.
async fn take(core: &Arc<Core>, id: u64) -> Result<Option<StoredLetter>> {
    let key = RowKey::new(&DEAD_LETTERS, values![id.cast_signed()]);
    // An id that is not there may yet be given out, so its absence is not cached under its own key.
    let entry = core.entry(Pool::Other, &unused_ids());
    let unused = core.load(&entry, || ready(Ok(Fetched::new("the dead letters", (), 0)))).await?;
    let entry = core.entry(Pool::Other, &key);
    if !entry.is_loaded() && core.find(key.clone()).await.map_err(note_refusal)?.is_none() {
        unused.get().await;
        return Ok(None);
    }
    let var = core.load(&entry, || fetch(core.clone(), key.clone())).await?;
    Ok(var.update(Option::take).await.inspect(|_| note(Write::Delete(key))))
}

async fn fetch(core: Arc<Core>, key: RowKey) -> Result<Fetched<Option<StoredLetter>>> {
    let letter = core.get(key, read).await?;
    let bytes = letter.as_ref().map_or(0, |own| own.arguments().len() + own.error().len());
    Ok(Fetched { is_transient: letter.is_none(), ..Fetched::new("a dead letter", letter, bytes) })
}
