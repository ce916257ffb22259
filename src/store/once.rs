//! Blocks that commit at most once for each id.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::core::{Core, note};
use super::row::confirm;
use super::{Store, codec};
use crate::backend::RowId;
use crate::change::{Change, Remembered, Text, Time};
use crate::methods::OnceFuture;
use crate::{Error, Result, TVar, try_atomic};

/// Expired results are deleted no more often than this.
const LEAST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Memory {
    Blank,
    /// Only the block that is running it ever sees this.
    Running,
    Of(Remembered),
}

impl Store {
    /// Runs `block` atomically, unless a block with this `id` has committed: then it returns what
    /// that one did. `F` is any `Future<Output = Result<T>>`; for another error type, there is
    /// [`try_once`](Self::try_once).
    ///
    /// This holds across callers, restarts and processes, for the span given to
    /// [`StoreBuilder::remember`](super::StoreBuilder::remember). An `Err` is not remembered. Inside
    /// a block, the id commits with that block. So a request can safely be repeated after any error,
    /// [`Error::InDoubt`] included.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let store = transactors::Store::builder().open("memory:").await?;
    /// assert_eq!(store.once("order 7", || async { Ok(1) }).await?, 1);
    /// assert_eq!(store.once("order 7", || async { Ok(2) }).await?, 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`atomic`](crate::atomic) and of the store. [`Error::Misuse`] for an id over 1 KiB,
    /// a result that JSON cannot hold, or a `once` inside another with the same id.
    ///
    /// # Dropping the future
    ///
    /// As for [`atomic`](crate::atomic).
    pub fn once<T, F>(
        &self,
        id: impl Display,
        block: impl Fn() -> F,
    ) -> impl Future<Output = Result<T>>
    where
        T: Serialize + DeserializeOwned,
        F: OnceFuture<T>,
    {
        self.try_once(id, block)
    }

    /// [`once`](Self::once) for a block with an error type of your own.
    ///
    /// # Errors
    ///
    /// The block's, and those of `once`.
    pub fn try_once<T, E, G>(
        &self,
        id: impl Display,
        block: impl Fn() -> G,
    ) -> impl Future<Output = Result<T, E>>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
        G: Future<Output = Result<T, E>>,
    {
        let id = Text::from(id.to_string());
        async move { try_atomic(|| attempt(&self.core, &id, &block)).await }
    }
}

async fn attempt<T, E, G>(core: &Arc<Core>, id: &Text, block: impl Fn() -> G) -> Result<T, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
    G: Future<Output = Result<T, E>>,
{
    codec::check_key("id", id)?;
    let row = core.row(&RowId::Result(id.clone()));
    let var = core.load(&row, |core| load(core, id.clone())).await?;
    let memory = var.get().await;
    confirm(&var).await;
    match memory {
        Memory::Of(earlier) if earlier.expires > core.clock.now() => {
            let decoded = codec::within(core, || serde_json::from_str(&earlier.json));
            let refuse = |why| format!("the id {id:?} has a result of another type: {why}");
            return Ok(decoded.map_err(|why| Error::misuse(refuse(why)))?);
        }
        Memory::Running => {
            return Err(
                Error::misuse(format_args!("`once` was nested under one id, {id:?}")).into()
            );
        }
        Memory::Blank | Memory::Of(_) => {}
    }
    // Repeats wait here, rather than run the block in vain.
    var.set(Memory::Running).await;
    confirm(&var).await;
    let value = block().await?;
    let json = codec::encode(core, &value, format_args!("the result of {id:?}"))?.json;
    let result = Remembered { json, expires: core.clock.now().plus(core.settings.remember) };
    var.set(Memory::Of(result.clone())).await;
    note(Change::Remember(id.clone(), result));
    Ok(value)
}

async fn load(core: Arc<Core>, id: Text) -> Result<TVar<Memory>> {
    let memory = core.read(|backend| backend.result(id)).await?.map_or(Memory::Blank, Memory::Of);
    Ok(TVar::remade(memory).named("the id of a `once`"))
}

/// Deletes results as they expire.
pub(super) async fn forget(core: &Arc<Core>) {
    loop {
        let now = core.clock.now();
        let latest = now.plus(core.settings.remember);
        let next = forget_before(core, now).await.map_or(now, |next| next.unwrap_or(latest));
        core.clock.sleep_until(next.min(latest).max(core.clock.now().plus(LEAST_PAUSE))).await;
    }
}

/// Returns when the next one expires.
async fn forget_before(core: &Arc<Core>, now: Time) -> Result<Option<Time>> {
    loop {
        match core.read(|backend| backend.first_expiry()).await? {
            Some(first) if first <= now => core.change(|| Change::Forget(now)).await?,
            next => return Ok(next),
        }
    }
}
