//! A stored transactor's state, as one call has it: loaded before the method, and encoded after.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::core::{Core, note};
use super::handle::StoredHandle;
use super::row::{Row, confirm};
use super::{Stored, codec};
use crate::change::{Address, Change, State};
use crate::methods::CallError;
use crate::stm::{Draft, View};
use crate::{Context, Error, Result, TVar};

#[derive(Clone, Default)]
pub(super) struct Slot<T> {
    state: T,
    exists: bool,
}

/// A transactor that is about to be called.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Berth<T> {
    pub(super) handle: StoredHandle<T>,
    pub(super) row: Result<Arc<Row<Slot<T>>>>,
}

/// One whose state is in memory.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Seat<T> {
    handle: StoredHandle<T>,
    var: TVar<Slot<T>>,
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

impl<T: Stored> Berth<T> {
    /// Loads the state, unless that is cached.
    pub async fn take_seat(self) -> Result<Seat<T>> {
        let (row, address) = (self.row?, self.handle.address()?);
        let var = self.handle.core().load(&row, |core| load(core, address.clone())).await?;
        Ok(Seat { handle: self.handle, var })
    }
}

async fn load<T: Stored>(core: Arc<Core>, of: Address) -> Result<TVar<Slot<T>>> {
    let state =
        core.read(|backend| backend.state(of.clone())).await.map_err(|error| match error {
            Error::Store(why) => Error::unavailable(format_args!("cannot load {of}: {why}")),
            other => other,
        })?;
    // Others wait for this future too, so a panic in the user's code must not pass through it.
    let decode =
        || codec::within(&core, || state.as_ref().map_or_else(|| Ok(T::default()), decode));
    let decoded = panic::catch_unwind(AssertUnwindSafe(decode));
    let decoded = decoded.unwrap_or_else(|panic| Err(Error::panicked(&*panic).to_string()));
    let decoded = decoded.map_err(|why| {
        Error::store(crate::StoreErrorKind::Undecodable, format_args!("cannot load {of}: {why}"))
    })?;
    Ok(TVar::of_stored_transactor(Slot { state: decoded, exists: state.is_some() }, T::__NAME))
}

fn decode<T: Stored>(State { version, json }: &State) -> Result<T, String> {
    let known = T::__VERSION;
    match T::__UPGRADE {
        _ if *version > known => Err(format!(
            "its state is of the newer version {version}, and this program knows up to {known}"
        )),
        Some(upgrade) if *version < known => upgrade(*version, json)
            .map_err(|why| format!("its upgrade from version {version} has failed: {why}")),
        _ => {
            serde_json::from_str(json).map_err(|why| format!("its state cannot be decoded: {why}"))
        }
    }
}

impl<T: Stored> Seat<T> {
    /// For a call that takes `&self`.
    pub async fn view(&self) -> Viewed<T> {
        let view = self.var.view().await;
        confirm(&self.var).await;
        Viewed(view)
    }

    /// For a call that takes `&mut self`.
    pub async fn draft(&self) -> Drafted<'_, T> {
        let draft = self.var.draft().await;
        confirm(&self.var).await;
        Drafted(draft)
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
        let (slot, of) = (draft.get_mut(), self.handle.address()?);
        let encoded =
            codec::encode(self.handle.core(), &slot.state, format_args!("the state of {of}"))?;
        // Or the store would keep itself open.
        if let Some(stand_in) = encoded.stand_in {
            slot.state = stand_in;
        }
        slot.exists = true;
        draft.store();
        note(Change::Save(of.clone(), State { version: T::__VERSION, json: encoded.json }));
        Ok(())
    }

    /// Returns whether it had a state.
    pub(super) async fn remove(&self, draft: Option<Drafted<'_, T>>) -> Result<bool> {
        let Drafted(mut draft) = match draft {
            Some(draft) => draft,
            None => self.draft().await,
        };
        let existed = std::mem::take(draft.get_mut()).exists;
        draft.store();
        let of = self.handle.address()?;
        let removals = self.handle.core().removals(of).await?;
        removals.update(|count| *count += 1).await;
        confirm(&removals).await;
        note(Change::Remove(of.clone()));
        Ok(existed)
    }
}

impl<T: Stored> Viewed<T> {
    /// The method's `&self`.
    pub fn get(&self) -> &T {
        &self.0.get().state
    }

    pub(super) fn exists(&self) -> bool {
        self.0.get().exists
    }
}

impl<T: Stored> Drafted<'_, T> {
    /// The method's `&mut self`.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.0.get_mut().state
    }
}
