//! The public interface of a variable.

use std::fmt;
use std::future::poll_fn;
use std::task::Waker;

use super::access::{Access, Grant, Intent};
use super::scheduling::sleepers::Outcome;
use super::value::Value;
use super::var::Var;
use crate::txn::{Attempt, context, logical_clock};
use crate::util::sync::Arc;

/// A variable that blocks read and write atomically. Cloning it gives another handle to it.
///
/// Inside a block, its methods are part of that block. Outside, each call is a block of its own,
/// which uses only the committed value and runs its closure once.
///
/// ```
/// use transactors::{TVar, atomic};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let (from, to) = (TVar::new(100), TVar::new(0));
/// atomic(|| async {
///     from.update(|balance| *balance -= 30).await;
///     to.update(|balance| *balance += 30).await;
///     Ok(())
/// })
/// .await?;
/// assert_eq!((from.load(), to.load()), (70, 30));
/// # Ok(()) }
/// ```
///
/// The first `update` in a block clones the value, to keep the old one for a rollback. Changes made
/// through interior mutability are not rolled back.
///
/// # Dropping a future
///
/// A method whose future is dropped before it completes has done nothing, except that a dropped
/// [`apply`](Self::apply) may already be part of its block.
pub struct TVar<T> {
    pub(super) var: Arc<Var<T>>,
}

impl<T: Clone + Send + Sync + 'static> TVar<T> {
    /// A variable whose uncommitted writes are hidden: other blocks wait for the writer.
    pub fn new(value: T) -> Self {
        let var = Arc::new(Var::new(value, false));
        Self { var }
    }

    /// A variable whose writers do not wait for each other, but form a chain.
    ///
    /// Each takes the last tentative value and commits after the block that wrote it. Choose it for
    /// a hot variable that blocks write and then hold across a wait, such as a counter. The price
    /// is that an attempt may see a value that never commits, and so a mix of values that makes no
    /// sense. Such an attempt runs again; neither its result nor its error comes out.
    pub fn chained(value: T) -> Self {
        let var = Arc::new(Var::new(value, true));
        Self { var }
    }

    /// A variable to which no user has a handle.
    fn internal(value: T) -> Self {
        let tvar = Self::new(value);
        tvar.var.lock().is_internal = true;
        tvar
    }

    /// A variable on which blocks can sleep until its value `meets` a need: see `update_if`.
    pub(crate) fn with_needs(value: T, meets: fn(&T, usize) -> bool) -> Self {
        let tvar = Self::internal(value);
        tvar.var.accept_sleepers(meets);
        tvar
    }

    /// The state of a transactor with methods.
    pub(crate) fn of_transactor(state: T) -> Self {
        let tvar = Self::internal(state);
        tvar.var.lock().is_transactor = true;
        tvar
    }

    /// A variable that may replace one that has been freed. Its value counts as just written, so a
    /// block that reads it validates its earlier reads.
    pub(crate) fn remade(value: T) -> Self {
        let tvar = Self::internal(value);
        tvar.var.lock().time = logical_clock::now();
        tvar
    }

    /// Identifies the variable: the same for all its handles, and for no other variable that lives.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.var).addr()
    }

    /// Names the variable in errors, traces and snapshots.
    #[must_use]
    pub fn named(self, name: &'static str) -> Self {
        self.var.lock().metadata().name = Some(name);
        self
    }

    /// A clone of the value.
    #[inline]
    pub async fn get(&self) -> T {
        if let Some(value) = self.var.try_read() {
            return value.into_inner();
        }
        self.read().await.into_inner()
    }

    /// Looks at the value, without cloning one that is large or owns memory.
    #[inline]
    pub async fn with<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        if let Some(value) = self.var.try_read() {
            return read(value.get());
        }
        read(self.read().await.get())
    }

    /// Replaces the value.
    #[inline]
    pub async fn set(&self, value: T) {
        let mut access = {
            let mut value = Some(Value::new(value));
            self.var.try_set(&mut value);
            let Some(value) = value else {
                return;
            };
            Access::new(&self.var, Intent::Set(value))
        };
        let (_, standalone) = poll_fn(move |cx| access.poll(cx)).await;
        commit(standalone);
    }

    /// Changes the value in place, and returns what `change` returns.
    #[inline]
    pub async fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        if let Some((version_id, value)) = self.var.try_lease() {
            return self.var.run_leased(version_id, value, change);
        }
        let mut access = Access::new(&self.var, Intent::Update);
        let (Grant::Lease(version_id, value, _), standalone) =
            poll_fn(move |cx| access.poll(cx)).await
        else {
            unreachable!("an update is granted a lease");
        };
        let result = self.var.run_leased(version_id, value, change);
        commit(standalone);
        result
    }

    /// Like `update`, unless the committed value does not meet `need`. If the block then calls
    /// `retry`, only a value that meets it wakes the block, and only after those that came before.
    ///
    /// With `Outcome::Hidden` the caller promises to show the block only whether the need was met,
    /// and to call `retry` if not.
    ///
    /// Must be called in a block. `change` may be given a tentative value, which it must check for itself.
    pub(crate) async fn update_if<R>(
        &self,
        need: usize,
        outcome: Outcome,
        change: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        if let Some(lease) = self.var.try_lease_if(need, outcome) {
            return lease.map(|(version_id, value)| self.var.run_leased(version_id, value, change));
        }
        let mut access = Access::new(&self.var, Intent::UpdateIf(need, outcome));
        match poll_fn(move |cx| access.poll(cx)).await {
            (Grant::Lease(version_id, value, _), _) => {
                Some(self.var.run_leased(version_id, value, change))
            }
            _ => None,
        }
    }

    /// Changes the value without letting the block see it.
    ///
    /// On a [chained](Self::chained) variable, if the value before it changes or is undone, only
    /// `change` runs again and not the block, provided the block has not read this variable. So
    /// `change` may run several times, on any thread and outside any block. On other variables this
    /// is [`update`](Self::update). If `change` panics on a tentative value, the block runs again
    /// with each `apply` as an `update`.
    ///
    /// ```
    /// use transactors::{TVar, atomic};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let orders = TVar::chained(0);
    /// let order = || atomic(|| async {
    ///     orders.apply(|count| *count += 1).await;
    ///     tokio::task::yield_now().await; // The other order does not wait for this one.
    ///     Ok(())
    /// });
    /// tokio::try_join!(order(), order())?;
    /// assert_eq!(orders.load(), 2);
    /// # Ok(()) }
    /// ```
    pub async fn apply(&self, change: impl Fn(&mut T) + Send + 'static) {
        let avoids_replay =
            || context::with(|log| log.is_some_and(|log| log.scheduling.rerun.avoids_replay));
        if !self.var.is_chained() || avoids_replay() {
            return self.update(change).await;
        }
        let mut access = Access::new(&self.var, Intent::Apply(Box::new(change)));
        let version_id = match poll_fn(move |cx| access.poll(cx)).await {
            (Grant::Appended(version_id), _) => version_id,
            (Grant::Lease(version_id, value, Some(change)), standalone) => {
                context::outside(|| self.var.run_leased(version_id, value, change));
                return commit(standalone);
            }
            _ => unreachable!("an apply is appended, or granted a lease with its closure"),
        };
        poll_fn(|cx| context::outside(|| self.var.poll_refresh(version_id, cx))).await;
    }

    /// The last committed value. It never waits for a block, and is part of none.
    pub fn load(&self) -> T {
        self.var.committed().into_inner()
    }

    /// The slow path of a read.
    #[inline]
    pub(super) fn read(&self) -> impl Future<Output = Value<T>> {
        let mut access = Access::new(&self.var, Intent::Read);
        poll_fn(move |cx| {
            access.poll(cx).map(|(grant, standalone)| {
                commit(standalone);
                match grant {
                    Grant::Value(value) => value,
                    _ => unreachable!("a read is granted a value"),
                }
            })
        })
    }
}

/// Commits the transaction of a call outside any block, which nothing can prevent by now.
#[inline]
fn commit(standalone: Option<Attempt>) {
    if let Some(mut attempt) = standalone {
        let committed = attempt.end(Waker::noop());
        debug_assert!(committed);
    }
}

impl<T> Clone for TVar<T> {
    fn clone(&self) -> Self {
        let var = self.var.clone();
        Self { var }
    }
}

impl<T: Clone + Default + Send + Sync + 'static> Default for TVar<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Clone + Send + Sync + 'static> From<T> for TVar<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

/// Shows the name and kind but not the value, so it needs no `T: Debug`.
impl<T> fmt::Debug for TVar<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.var.name();
        let mut fields = f.debug_struct("TVar");
        fields.field("name", &name).field("chained", &self.var.is_chained());
        fields.finish_non_exhaustive()
    }
}
