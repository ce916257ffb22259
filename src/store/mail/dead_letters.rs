//! Stored letters whose methods have failed.

use std::error::Error as _;
use std::fmt::{self, Write as _};
use std::future::ready;
use std::iter::successors;
use std::sync::Arc;
use std::time::SystemTime;

use futures::Stream;

use super::arguments::Call;
use super::delivery::send;
use crate::backend::Scan;
use crate::backend::format::{DEAD_LETTERS, DEAD_LETTERS_BY_ID};
use crate::store::address::Address;
use crate::store::core::{Core, Fetched, Pool, Time, note, note_refusal};
use crate::table::{Row, RowKey, Text, Value, Write, values};
use crate::{Error, Result, Store, atomic, on_commit};

const PAGE: usize = 256;

/// Stored mail, or one firing of a stored timer, whose method returned `Err` or panicked.
///
/// It stays in the store until [`Store::resend`] or [`Store::discard`].
#[derive(Clone)]
pub struct StoredLetter {
    id: i64,
    to: Address,
    call: Call,
    error: Text,
    time: Time,
}

impl StoredLetter {
    fn read(row: &Row) -> Self {
        let mut fields = row.fields();
        let (id, to, call) =
            (fields.integer(), Address::read(&mut fields), Call::read(&mut fields));
        Self { id, to, call, error: fields.text(), time: Time(fields.integer()) }
    }

    /// What to give to [`Store::resend`] or [`Store::discard`].
    pub fn id(&self) -> u64 {
        self.id.cast_unsigned()
    }

    /// The name under which its recipient's type is stored, and that one's key.
    pub fn recipient(&self) -> (&str, &str) {
        (&self.to.type_name, &self.to.key)
    }

    /// The name of its method, without that of the type.
    pub fn method(&self) -> &str {
        &self.call.method
    }

    /// A JSON object, with each argument under its name.
    pub fn arguments(&self) -> &str {
        &self.call.arguments
    }

    /// The text of the error or panic, followed by those of its sources.
    pub fn error(&self) -> &str {
        &self.error
    }

    /// When it failed.
    pub fn time(&self) -> SystemTime {
        self.time.into()
    }
}

impl fmt::Debug for StoredLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredLetter")
            .field("id", &self.id())
            .field("recipient", &self.recipient())
            .field("method", &self.method())
            .field("arguments", &self.arguments())
            .field("error", &self.error())
            .field("time", &self.time())
            .finish()
    }
}

impl Store {
    /// The dead letters in the store, oldest first.
    ///
    /// It ends with the last of them, or after an error. Inside a block it gives
    /// [`Error::Misuse`].
    pub fn dead_letters(&self) -> impl Stream<Item = Result<StoredLetter>> + Send + Unpin + use<> {
        self.pages("Store::dead_letters", i64::MIN, |store, first| async move {
            let page =
                store.core.scan(Scan::new(&DEAD_LETTERS_BY_ID, [], values![first], PAGE)).await?;
            let last = page.rows.last().filter(|_| page.has_more);
            let next = last.and_then(|last| StoredLetter::read(last.row()).id.checked_add(1));
            let mut letters = Vec::new();
            for found in page.rows {
                letters.extend(store.core.complete(found, read).await?);
            }
            Ok((letters, next))
        })
    }

    /// Turns a dead letter into mail again, behind any that waits. Returns whether there was one.
    ///
    /// It is part of the current block, or else a block of its own.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`] and of the store.
    pub async fn resend(&self, id: u64) -> Result<bool> {
        atomic(|| async {
            let dead = take(&self.open.core, id).await?;
            Ok(dead.map(|dead| note(send(&dead.to, &dead.call))).is_some())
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

/// The key that stands for all ids that no dead letter has had yet. Each new dead letter invalidates it.
fn unused_ids() -> RowKey {
    RowKey::new::<Value>(&DEAD_LETTERS, [])
}

/// Adds a dead letter, in the current block.
pub(super) fn note_dead_letter(to: &Address, call: &Call, error: &Error, now: Time) {
    let error = with_sources(error);
    let row = values![0, &to.type_name, &to.key, &call.method, &call.arguments, &error, now];
    note(Write::Append(&DEAD_LETTERS, row.into()));
    note(Write::Invalidate(unused_ids()));
    let (to, method) = (to.clone(), call.method.clone());
    on_commit(move || tracing::warn!(%to, ?method, ?error, "a stored dead letter"));
}

/// The text of an error and of its sources, without repeating any.
fn with_sources(error: &Error) -> Text {
    let mut text = error.to_string();
    for source in successors(error.source(), |&source| source.source()).map(ToString::to_string) {
        if !text.contains(&source) {
            let _ = write!(text, ": {source}");
        }
    }
    text.into()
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
    let bytes = letter.as_ref().map_or(0, |own| own.call.arguments.len() + own.error.len());
    Ok(Fetched { is_transient: letter.is_none(), ..Fetched::new("a dead letter", letter, bytes) })
}
