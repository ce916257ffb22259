//! A stored transactor's state, as one call has it: loaded before the method, and encoded after.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use futures::future::BoxFuture;

use super::address::Address;
use super::core::{Entry, Fetched, Pool, RowVar, note, note_refusal};
use super::front::OpenStore;
use super::handle::StoredHandle;
use super::prefetch::Prefetching;
use super::removals::remove_all;
use super::{Stored, codec};
use crate::methods::{CallError, Callee};
use crate::stm::{Draft, View};
use crate::table::{Row, RowKey, Write, values};
use crate::txn::Method;
use crate::{Context, Error, Result, StoreErrorKind, TVar};

/// The value of a transactor's variable.
#[derive(Clone, Default)]
pub(super) struct Slot<T> {
    state: T,
    exists: bool,
    /// The length of its JSON.
    bytes: usize,
    /// The stored state cannot be decoded. `state` is then `Default`, and no method sees it.
    is_faulty: bool,
}

/// A transactor that is about to be called.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Unloaded<T> {
    handle: StoredHandle<T>,
    /// Its place in the cache, or why the handle cannot be used.
    entry: Result<Arc<Entry<Slot<T>>>>,
}

/// A transactor whose state is in memory.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Loaded<T> {
    handle: StoredHandle<T>,
    entry: Arc<Entry<Slot<T>>>,
    var: RowVar<Slot<T>>,
}

/// The state, for a method that takes `&self`.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Viewed<T>(View<Slot<T>>);

/// The state, for a method that takes `&mut self`.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Drafted<'a, T>(Draft<'a, Slot<T>>);

/// The result of a call whose transactor could not be loaded.
pub fn refused<R, E: CallError>(error: Error) -> Result<R, E> {
    Err(error.into())
}

impl<T: Stored> StoredHandle<T> {
    fn unloaded(&self) -> Unloaded<T> {
        let entry = self.row().map(|key| self.store().core.entry(Pool::Main, key));
        Unloaded { handle: self.clone(), entry }
    }

    /// Runs `body` as a call of `method`.
    pub fn call<A, B, G, R, E, C>(
        &self,
        method: &'static Method,
        arguments: A,
        copy: C,
        body: B,
    ) -> impl Future<Output = Result<R, E>> + use<T, A, B, G, R, E, C>
    where
        C: Fn(&A) -> A,
        B: FnOnce(Unloaded<T>, A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        let target = self.unloaded();
        // The callee is the cache's entry, which stays where it is for as long as a call has it.
        let address = target.entry.as_ref().map_or(0, |entry| Arc::as_ptr(entry).addr());
        let is_cold = target.entry.as_ref().is_ok_and(|entry| !entry.is_loaded());
        let cold = is_cold.then(|| target.clone());
        let copy = move |(target, arguments): &(Unloaded<T>, A)| (target.clone(), copy(arguments));
        let body = move |(target, arguments)| body(target, arguments);
        let call = Callee { address, method }.call_async((target, arguments), copy, body);
        Prefetching::new(call, cold.map(|cold| || cold.prefetch()))
    }
}

impl<T: Stored> Unloaded<T> {
    /// Loads the state, unless that is cached.
    pub async fn load(self) -> Result<Loaded<T>> {
        let loaded = self.load_even_if_faulty().await?;
        if let Some(fault) = &loaded.var.fault
            && Box::pin(loaded.var.with(|slot| slot.is_faulty)).await
        {
            return Err(note_refusal(fault.clone()));
        }
        Ok(loaded)
    }

    pub(super) async fn load_even_if_faulty(self) -> Result<Loaded<T>> {
        let (handle, entry) = (self.handle, self.entry?);
        let var = handle.store().core.load(&entry, || fetch(&handle, &entry.key)).await?;
        Ok(Loaded { handle, entry, var })
    }

    /// Brings the state into the cache, unless that is being done. The call meets any error again.
    fn prefetch(self) -> Option<BoxFuture<'static, ()>> {
        let (handle, entry) = (self.handle, self.entry.ok().filter(|entry| entry.is_vacant())?);
        Some(Box::pin(async move {
            let _ = handle.store().core.preload(&entry, || fetch(&handle, &entry.key)).await;
        }))
    }
}

fn fetch<T: Stored>(
    handle: &StoredHandle<T>,
    key: &RowKey,
) -> impl Future<Output = Result<Fetched<Slot<T>>>> + use<T> {
    let (store, key) = (handle.store().clone(), key.clone());
    async move {
        let name = |error: Error| {
            error.context(format_args!("cannot load {}", Address::read(&mut key.values().fields())))
        };
        let decoded = store.core.get(key.clone(), |row| decode::<T>(&store, row.as_ref())).await;
        let (slot, fault) = decoded.flatten().map_err(name)?;
        let (bytes, is_transient, fault) = (slot.bytes, slot.is_faulty, fault.map(name));
        Ok(Fetched { var: TVar::of_stored_transactor(slot, T::__NAME), bytes, is_transient, fault })
    }
}

/// Gives the slot, and why it is faulty if it is. Fails only if `T::default` panics.
fn decode<T: Stored>(
    store: &Arc<OpenStore>,
    row: Option<&Row>,
) -> Result<(Slot<T>, Option<Error>)> {
    // Others wait for this load too, so a panic in the user's code must not pass through it.
    let guarded = |make: &dyn Fn() -> Result<T>| {
        let made = panic::catch_unwind(AssertUnwindSafe(|| codec::within(store, make)));
        made.unwrap_or_else(|panic| Err(undecodable(Error::panicked(&*panic))))
    };
    let default = || guarded(&|| Ok(T::default()));
    let Some(row) = row else {
        return Ok((Slot { state: default()?, exists: false, bytes: 0, is_faulty: false }, None));
    };
    let mut fields = row.fields();
    let (_, version, json) = (Address::read(&mut fields), fields.integer(), fields.text());
    Ok(match guarded(&|| parse(version, &json)) {
        Ok(state) => (Slot { state, exists: true, bytes: json.len(), is_faulty: false }, None),
        Err(fault) => {
            (Slot { state: default()?, exists: true, bytes: 0, is_faulty: true }, Some(fault))
        }
    })
}

fn parse<T: Stored>(version: i64, json: &str) -> Result<T> {
    let known = T::__VERSION;
    if version > known.into() {
        let why = format_args!(
            "its state is of the newer version {version}, and this program knows up to {known}"
        );
        return Err(Error::store(StoreErrorKind::NewerVersion, why));
    }
    let absurd = |_| undecodable(format_args!("its `version` is {version}"));
    match (u32::try_from(version).map_err(absurd)?, T::__UPGRADE) {
        (version, Some(upgrade)) if version < known => upgrade(version, json).map_err(|why| {
            let text = format!("its upgrade from version {version} has failed: {why}");
            Error::database(StoreErrorKind::Undecodable, text, None, why)
        }),
        _ => serde_json::from_str(json).map_err(|why| {
            let text = format!("its state cannot be decoded: {why}");
            Error::database(StoreErrorKind::Undecodable, text, None, why)
        }),
    }
}

fn undecodable(why: impl std::fmt::Display) -> Error {
    Error::store(StoreErrorKind::Undecodable, why)
}

impl<T: Stored> Loaded<T> {
    /// For a call that takes `&self`.
    pub async fn view(&self) -> Viewed<T> {
        Viewed(self.var.view().await)
    }

    /// For a call that takes `&mut self`.
    pub async fn draft(&self) -> Drafted<'_, T> {
        Drafted(self.var.draft().await)
    }

    /// For a method that asks for it.
    pub fn context(&self) -> Context<T> {
        self.handle.context()
    }

    /// Completes a call whose method has returned `result`.
    pub async fn finish<R, E: CallError>(
        &self,
        draft: Option<Drafted<'_, T>>,
        context: Option<Context<T>>,
        result: Result<R, E>,
    ) -> Result<R, E> {
        let value = result?;
        match draft {
            _ if context.is_some_and(|context| context.into_is_removed()) => {
                Box::pin(self.remove(draft)).await?;
            }
            Some(draft) => self.save(draft)?,
            None => {}
        }
        Ok(value)
    }

    fn save(&self, Drafted(mut draft): Drafted<'_, T>) -> Result<()> {
        let (slot, of, store) = (draft.get_mut(), self.handle.address()?, self.handle.store());
        let encoded = codec::encode(store, &slot.state, format_args!("the state of {of}"))?;
        // A user's handle inside a cached state would keep the store open for ever.
        if let Some(replacement) = encoded.replacement {
            slot.state = replacement;
        }
        // The cache counts the larger of the old and new states, since the call may yet be rolled back.
        let bytes = slot.bytes.max(encoded.json.len());
        (slot.exists, slot.bytes) = (true, encoded.json.len());
        draft.store();
        store.core.resize(&self.entry, bytes);
        let row = values![&of.type_name, &of.key, i64::from(T::__VERSION), encoded.json];
        note(Write::Put(self.entry.key.clone(), row.into()));
        Ok(())
    }

    pub(super) async fn exists(&self) -> bool {
        self.var.with(|slot| slot.exists).await
    }

    /// Returns whether it had a state.
    pub(super) async fn remove(&self, draft: Option<Drafted<'_, T>>) -> Result<bool> {
        let Drafted(mut draft) = match draft {
            Some(draft) => draft,
            None => self.draft().await,
        };
        // A newer program can still use it, so this one must not destroy it.
        let is_newer = |fault: &Error| fault.store_kind() == Some(StoreErrorKind::NewerVersion);
        if let Some(fault) = self.var.fault.clone().filter(is_newer) {
            return Err(note_refusal(fault));
        }
        let existed = std::mem::take(draft.get_mut()).exists;
        draft.store();
        note(Write::Delete(self.entry.key.clone()));
        remove_all(&self.handle.store().core, self.handle.address()?).await?;
        Ok(existed)
    }
}

impl<T: Stored> Viewed<T> {
    /// The method's `&self`.
    pub fn get(&self) -> &T {
        &self.0.get().state
    }
}

impl<T: Stored> Drafted<'_, T> {
    /// The method's `&mut self`.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.0.get_mut().state
    }
}
