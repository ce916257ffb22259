//! A stored transactor's state, as one call has it: loaded before the method, and encoded after.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::codec;
use super::core::{Entry, RowVar, note, note_refusal};
use super::handle::StoredHandle;
use super::index::{self, Listing};
use super::prefetch::Prefetching;
use super::removals::remove_all;
use super::slot::Slot;
use super::stored::Storable;
use crate::methods::{CallError, Callee};
use crate::stm::{Draft, View};
use crate::table::{Write, values};
use crate::txn::Method;
use crate::util::metric::counted;
use crate::{Context, Error, Result, StoreErrorKind};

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
pub struct Drafted<'a, T>(Draft<'a, Slot<T>>, Listing);

/// The result of a call whose transactor could not be loaded, or does not exist.
pub fn refused<R, E: CallError>(error: Error) -> Result<R, E> {
    Err(error.into())
}

impl<T: Storable> StoredHandle<T> {
    pub(super) fn unloaded(&self) -> Unloaded<T> {
        Unloaded { handle: self.clone(), entry: self.entry() }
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

impl<T: Storable> Unloaded<T> {
    /// Loads the state, unless that is cached.
    pub async fn load(self) -> Result<Loaded<T>> {
        let (handle, entry) = (self.handle, self.entry?);
        let var = handle.load(&entry).await?;
        Ok(Loaded { handle, entry, var })
    }

    /// Brings the state into the cache, unless that is being done.
    fn prefetch(self) -> Option<BoxFuture<'static, ()>> {
        let (handle, entry) = (self.handle, self.entry.ok().filter(|entry| entry.is_vacant())?);
        Some(Box::pin(async move { handle.preload(&entry).await }))
    }
}

impl<T: Storable> Loaded<T> {
    /// For a call that takes `&self`.
    pub async fn view(&self) -> Result<Viewed<T>> {
        let view = self.var.view().await;
        self.check_state(view.get()).map(|()| Viewed(view))
    }

    /// For a call that takes `&mut self`.
    pub async fn draft(&self) -> Result<Drafted<'_, T>> {
        let mut draft = self.draft_slot().await;
        self.check_state(draft.0.get_mut()).map(|()| draft)
    }

    /// It may have no state.
    async fn draft_slot(&self) -> Drafted<'_, T> {
        let mut draft = self.var.draft().await;
        let listing = Listing::before(draft.get_mut());
        Drafted(draft, listing)
    }

    #[inline]
    fn check_state(&self, slot: &Slot<T>) -> Result<()> {
        match (&slot.state, self.var.fault.as_ref().filter(|_| slot.exists)) {
            (Some(_), _) => Ok(()),
            (None, Some(fault)) => Err(note_refusal(fault.clone())),
            (None, None) => Err(self.error(StoreErrorKind::NotFound, "does not exist")),
        }
    }

    #[cold]
    fn error(&self, kind: StoreErrorKind, what: &str) -> Error {
        counted(Error::store(kind, format_args!("{} {what}", self.handle.location().address)))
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
            Some(draft) => {
                let (before, after) = self.save(draft)?;
                index::update(&self.handle, before, after).await?;
            }
            None => {}
        }
        Ok(value)
    }

    /// Returns how it was listed, and how it is to be.
    fn save(&self, mut draft: Drafted<'_, T>) -> Result<(Listing, Listing)> {
        let (of, store, state) = (self.handle.address()?, self.handle.store(), draft.get_mut());
        let encoded = codec::encode(store, state, format_args!("the state of {of}"))?;
        // From the copy, which is what a later load will find its keys from.
        let index_keys = index::keys_to_store(&encoded.read_back)?;
        // A user's handle inside a cached state would keep the store open for ever.
        if encoded.has_outside_handle {
            *state = encoded.read_back;
        }
        let Drafted(mut draft, before) = draft;
        let slot = draft.get_mut();
        // The cache counts the larger of the old and new states, since the call may yet be rolled back.
        let bytes = slot.bytes.max(encoded.json.len());
        (slot.exists, slot.bytes, slot.index_keys) = (true, encoded.json.len(), index_keys);
        let after = Listing::after(slot);
        draft.store();
        store.core.resize(&self.entry, bytes);
        let row = values![&of.type_name, &of.key, i64::from(T::__VERSION), encoded.json];
        note(Write::Put(self.entry.key.clone(), row.into()));
        Ok((before, after))
    }

    pub(super) async fn exists(&self) -> bool {
        self.var.with(|slot| slot.exists).await
    }

    pub(super) async fn insert(&self, state: Box<T>) -> Result<()> {
        let mut draft = self.draft_slot().await;
        if draft.0.get_mut().exists {
            return Err(self.error(StoreErrorKind::Duplicate, "exists already"));
        }
        self.overwrite(draft, state).await
    }

    /// The old state may be absent, or one that cannot be decoded.
    pub(super) async fn replace(&self, state: Box<T>) -> Result<()> {
        let draft = self.draft_slot().await;
        self.refuse_if_newer()?;
        self.overwrite(draft, state).await
    }

    async fn overwrite(&self, mut draft: Drafted<'_, T>, state: Box<T>) -> Result<()> {
        draft.0.get_mut().state = Some(state);
        self.finish(Some(draft), None, Ok(())).await
    }

    /// A newer program can still use the state, so this one must not destroy it.
    fn refuse_if_newer(&self) -> Result<()> {
        let is_newer = |fault: &Error| fault.store_kind() == Some(StoreErrorKind::NewerVersion);
        self.var.fault.clone().filter(is_newer).map_or(Ok(()), |fault| Err(note_refusal(fault)))
    }

    /// Returns whether it had a state.
    pub(super) async fn remove(&self, draft: Option<Drafted<'_, T>>) -> Result<bool> {
        let Drafted(mut draft, before) = match draft {
            Some(draft) => draft,
            None => self.draft_slot().await,
        };
        self.refuse_if_newer()?;
        let existed = std::mem::replace(draft.get_mut(), Slot::absent()).exists;
        let after = Listing::after(draft.get_mut());
        draft.store();
        note(Write::Delete(self.entry.key.clone()));
        index::update(&self.handle, before, after).await?;
        remove_all(&self.handle.store().core, self.handle.address()?).await?;
        Ok(existed)
    }
}

const HAS_STATE: &str = "a slot without a state is refused before its method runs";

impl<T: Storable> Viewed<T> {
    /// The method's `&self`.
    pub fn get(&self) -> &T {
        self.0.get().state.as_deref().expect(HAS_STATE)
    }
}

impl<T: Storable> Drafted<'_, T> {
    /// The method's `&mut self`.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().state.as_deref_mut().expect(HAS_STATE)
    }
}
