//! Blocks that commit at most once for each id.

use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::core::{Core, Fetched, Pool, Time, note};
use super::front::OpenStore;
use super::{Store, codec};
use crate::backend::format::ONCE;
use crate::methods::OnceFuture;
use crate::table::{Row, RowKey, Text, Write, values};
use crate::{Error, Result, try_atomic};

/// What an id stands for.
#[derive(Clone)]
enum Outcome {
    None,
    /// Only the block that is running it ever sees this.
    Running,
    Remembered {
        json: Text,
        expires: Time,
    },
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
        async move { try_atomic(|| attempt(&self.open, &id, &block)).await }
    }
}

async fn attempt<T, E, G>(store: &Arc<OpenStore>, id: &Text, block: impl Fn() -> G) -> Result<T, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
    G: Future<Output = Result<T, E>>,
{
    codec::check_key("id", id)?;
    let core = &store.core;
    let entry = core.entry(Pool::Other, &RowKey::new(&ONCE, values![id]));
    let var = core.load(&entry, || fetch(core.clone(), entry.key.clone())).await?;
    match var.get().await {
        Outcome::Remembered { json, expires } if expires > core.clock.now() => {
            let decoded = codec::within(store, || serde_json::from_str(&json));
            let refuse = |why| format!("the id {id:?} has a result of another type: {why}");
            return Ok(decoded.map_err(|why| Error::misuse(refuse(why)))?);
        }
        Outcome::Running => {
            let why = format_args!("`once` was nested under one id, {id:?}");
            return Err(Error::misuse(why).into());
        }
        Outcome::None | Outcome::Remembered { .. } => {}
    }
    // Repeats wait here, rather than run the block in vain.
    var.set(Outcome::Running).await;
    let value = block().await?;
    let json = codec::encode(store, &value, format_args!("the result of {id:?}"))?.json;
    let expires = core.clock.now().plus(store.remember);
    var.set(Outcome::Remembered { json: json.clone(), expires }).await;
    core.resize(&entry, json.len());
    note(Write::Put(entry.key.clone(), values![id, json, expires].into()));
    Ok(value)
}

async fn fetch(core: Arc<Core>, key: RowKey) -> Result<Fetched<Outcome>> {
    let decode = |row: Row| {
        let mut fields = row.fields();
        let (_id, json, expires) = (fields.text(), fields.text(), Time(fields.integer()));
        (json.len(), Outcome::Remembered { json, expires })
    };
    let (bytes, outcome) = core.get(key, |row| row.map_or((0, Outcome::None), decode)).await?;
    Ok(Fetched::new("the id of a `once`", outcome, bytes))
}
