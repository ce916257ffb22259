//! Finding transactors by name, anywhere in the process.
//!
//! Each name is a variable, so these functions are part of the block that calls them: of two blocks
//! that register one name exactly one succeeds, a rollback leaves the name as it was, and a block
//! can [`retry`](crate::retry) until a name appears or is freed. A name survives restarts, and is
//! free once its transactor has [ended](crate::Addr::ended). That end is part of no block, so a
//! block may find a name and then, a moment later, find it free.
//!
//! ```
//! use transactors::{Error, mailbox, registry};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
//! let (log, lines) = mailbox::<String>();
//! registry::register("log", &log).await?;
//! assert_eq!(registry::lookup::<String>("log").await?, Some(log));
//! assert!(matches!(registry::lookup::<u32>("log").await, Err(Error::WrongType(_))));
//!
//! drop(lines);
//! assert_eq!(registry::lookup::<String>("log").await?, None);
//! # Ok(()) }
//! ```

use std::any::{Any, type_name};
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;

use dashmap::{DashMap, Entry};
use futures::FutureExt;
use tokio::task::coop::unconstrained;

use crate::txn::context;
use crate::util::background::{self, BackgroundTask};
use crate::util::sync::{Arc, Relaxed};
use crate::{Addr, Detail, Ended, Error, Result, TVar, WeakTVar, atomic};

/// Each name's variable, which lives only while a live transactor holds the name or a block has
/// read it.
static NAMES: LazyLock<DashMap<Arc<str>, WeakTVar<NameState>>> = LazyLock::new(DashMap::new);

/// How many names have a variable. Counted here, because asking the map locks every shard.
static NAME_COUNT: AtomicUsize = AtomicUsize::new(0);
/// The most names there have been since the map last shrank.
static PEAK: AtomicUsize = AtomicUsize::new(0);
/// The map keeps room for this many names, however few it holds.
const KEPT_NAMES: usize = 256;

/// The value of a name's variable.
#[derive(Clone)]
struct NameState {
    _guard: Arc<NameGuard>,
    registration: Option<Arc<Registration>>,
}

/// Removes a name from the map when its variable is dropped.
struct NameGuard(Arc<str>);

impl NameGuard {
    fn new(name: Arc<str>) -> Self {
        NAME_COUNT.fetch_add(1, Relaxed);
        Self(name)
    }
}

impl Drop for NameGuard {
    fn drop(&mut self) {
        NAMES.remove_if(&self.0, |_, record| record.is_dead());
        let count = NAME_COUNT.fetch_sub(1, Relaxed);
        if PEAK.fetch_max(count, Relaxed) > KEPT_NAMES.max(count * 4) {
            PEAK.store(count, Relaxed);
            NAMES.shrink_to_fit();
        }
    }
}

/// The address that a name is registered to.
struct Registration {
    /// An `Addr<M>`.
    addr: Box<dyn Any + Send + Sync>,
    message_type: &'static str,
    /// The action that waits for this end holds the name's variable, and so keeps it alive while
    /// the name is in use.
    end: Ended,
}

/// The variable of `name`, made if there is none.
fn variable_of(name: &str) -> TVar<NameState> {
    if let Some(record) = NAMES.get(name).and_then(|record| record.upgrade()) {
        return record;
    }
    let entry = NAMES.entry(name.into());
    if let Entry::Occupied(entry) = &entry
        && let Some(record) = entry.get().upgrade()
    {
        return record;
    }
    let record =
        NameState { _guard: Arc::new(NameGuard::new(entry.key().clone())), registration: None };
    let record = TVar::new(record).named("a name in the registry");
    // The new variable may replace one from which a block has just removed the name. A reader
    // revalidates its earlier reads only on meeting a later write, so without this write it could
    // see half of that block.
    let written = context::outside(|| unconstrained(record.update(|_| ())).now_or_never());
    debug_assert!(written.is_some(), "nobody else has the variable yet");
    entry.insert(record.downgrade());
    record
}

/// Removes the registration of a transactor that has ended, which wakes the blocks that wait for
/// its name.
struct FreeName(TVar<NameState>);

impl BackgroundTask for FreeName {
    async fn run(&mut self) {
        self.0
            .update(|record| {
                record.registration.take_if(|registration| registration.end.exit().is_some())
            })
            .await;
    }
}

/// Frees an ended transactor's name, at once if possible.
fn free_name(record: TVar<NameState>) {
    let mut task = FreeName(record);
    if unconstrained(task.run()).now_or_never().is_none() {
        // A block holds the variable, and the transactor's end cannot wait for that block.
        background::spawn(task);
    }
}

/// The name's registration, unless its transactor has ended.
async fn live_registration(record: &TVar<NameState>) -> Option<Arc<Registration>> {
    record.get().await.registration.filter(|registration| registration.end.exit().is_none())
}

/// Gives `addr` a name. The registry holds an address, so the transactor stays alive until it ends
/// in some other way or is unregistered. One transactor may have several names.
///
/// If `addr` has this name already, it succeeds and changes nothing. So a supervised transactor can
/// register itself in [`on_start`](crate::Transactor::on_start).
///
/// # Errors
///
/// [`Error::NameTaken`] if another address has the name, or [`Error::Closed`] if the name is free
/// and the mailbox of `addr` has closed.
///
/// # Dropping the future
///
/// As for [`atomic`].
pub async fn register<M: Clone + Send + 'static>(name: &str, addr: &Addr<M>) -> Result<()> {
    let record = variable_of(name);
    atomic(|| async {
        if let Some(registration) = live_registration(&record).await {
            // Even if `addr` has been stopped, since its transactor may be restarted to finish its
            // mail.
            if registration.addr.downcast_ref() == Some(addr) {
                return Ok(());
            }
            return Err(Error::NameTaken(Detail::new(format_args!("the name `{name}` is taken"))));
        }
        if !addr.is_open() {
            return Err(Error::Closed);
        }
        let (mut end, kept) = (addr.ended(), record.clone());
        end.on_end(move || free_name(kept));
        let registration =
            Registration { addr: Box::new(addr.clone()), message_type: type_name::<M>(), end };
        record.update(|record| record.registration = Some(Arc::new(registration))).await;
        Ok(())
    })
    .await
}

/// The address registered under `name`, if there is one. Dropping the future does nothing.
///
/// # Errors
///
/// [`Error::WrongType`] if its messages are not of type `M`.
pub async fn lookup<M: Clone + Send + 'static>(name: &str) -> Result<Option<Addr<M>>> {
    let Some(registration) = live_registration(&variable_of(name)).await else {
        return Ok(None);
    };
    registration.addr.downcast_ref().cloned().map(Some).ok_or_else(|| {
        let (registered, wanted) = (registration.message_type, type_name::<M>());
        Error::WrongType(Detail::new(format_args!(
            "`{name}` takes messages of type `{registered}`, not `{wanted}`"
        )))
    })
}

/// Frees `name`, and returns whether it was taken. If the future is dropped, it has done nothing.
pub async fn unregister(name: &str) -> bool {
    let registration = variable_of(name).update(|record| record.registration.take()).await;
    registration.is_some_and(|registration| registration.end.exit().is_none())
}

#[cfg(all(test, not(transactors_loom)))]
mod tests {
    use super::*;
    use crate::mailbox;

    #[tokio::test]
    async fn a_name_that_is_not_in_use_takes_no_memory() -> Result<()> {
        let ((kept, _mailbox), (ending, mailbox)) = (mailbox::<u8>(), mailbox::<u8>());
        assert_eq!(lookup::<u8>("looked up").await?, None);

        register("unregistered", &kept).await?;
        register("ended", &ending).await?;
        assert_eq!(NAMES.len(), 2);
        assert!(unregister("unregistered").await);
        drop(mailbox);

        let rolled_back = atomic(|| async {
            register("rolled back", &kept).await?;
            Err::<(), _>(Error::abort("no"))
        });
        assert!(rolled_back.await.is_err());
        assert_eq!(NAMES.len(), 0);
        Ok(())
    }
}
