//! Stored letters whose methods have failed.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use futures::Stream;

use crate::backend::{Dead, RowId};
use crate::change::{Change, Id};
use crate::store::core::{Core, note};
use crate::store::row::confirm;
use crate::{Result, Store, TVar, atomic};

const PAGE: usize = 256;

/// Stored mail, or one firing of a stored timer, whose method returned `Err` or panicked.
///
/// It stays in the store until [`Store::resend`] or [`Store::discard`].
#[derive(Clone)]
pub struct StoredLetter(Dead);

impl StoredLetter {
    /// What to give to [`Store::resend`] or [`Store::discard`].
    pub fn id(&self) -> u64 {
        self.0.id.0.cast_unsigned()
    }

    /// The name under which its recipient's type is stored, and that one's key.
    pub fn recipient(&self) -> (&str, &str) {
        (&self.0.to.kind, &self.0.to.key)
    }

    /// The name of its method, without that of the type.
    pub fn method(&self) -> &str {
        &self.0.call.method
    }

    /// A JSON object, with each argument under its name.
    pub fn arguments(&self) -> &str {
        &self.0.call.arguments
    }

    /// The text of the error or panic.
    pub fn error(&self) -> &str {
        &self.0.error
    }

    /// When it failed.
    pub fn time(&self) -> SystemTime {
        self.0.time.into()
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
    /// [`Error::Misuse`](crate::Error::Misuse).
    pub fn dead_letters(&self) -> impl Stream<Item = Result<StoredLetter>> + Send + Unpin + use<> {
        self.pages("Store::dead_letters", Id(0), |core, after| async move {
            let page = core.read(|backend| backend.dead_letters(after, PAGE)).await?;
            let next = page.rows.last().filter(|_| !page.is_last).map(|last| last.id);
            Ok((page.rows.into_iter().map(StoredLetter).collect(), next))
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
            let dead = unbury(&self.core, id).await?;
            Ok(dead.map(|dead| note(Change::Send(dead.to, dead.call))).is_some())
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
        atomic(|| async { Ok(unbury(&self.core, id).await?.is_some()) }).await
    }
}

async fn unbury(core: &Arc<Core>, id: u64) -> Result<Option<Dead>> {
    // No letter has the id zero.
    let id = Id(id.try_into().unwrap_or(0));
    let row = core.row(&RowId::Dead(id));
    let var = core.load(&row, |core| load(core, id)).await?;
    let dead = var.update(Option::take).await;
    confirm(&var).await;
    Ok(dead.inspect(|_| note(Change::Unbury(id))))
}

async fn load(core: Arc<Core>, id: Id) -> Result<TVar<Option<Dead>>> {
    let page = core.read(|backend| backend.dead_letters(Id(id.0 - 1), 1)).await?;
    Ok(TVar::remade(page.rows.into_iter().find(|dead| dead.id == id)).named("a dead letter"))
}
