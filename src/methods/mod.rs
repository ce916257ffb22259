//! Transactors written as structs with methods: what `#[transactor]` expands to.
//!
//! The state is one variable, and a call is a scope of the caller's transaction that borrows it.
//! A mailbox and a task exist only while the transactor has mail.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`handle`], [`teardown`] | what keeps a transactor alive, and dropping it |
//! | [`call`], [`stack`] | one call, in the caller's block or one of its own |
//! | [`letter`], [`mail`] | one piece of mail, and the mailbox and task that serve it |
//! | [`timer`] | a named timer, its variable, and its task |
//! | [`sender`], [`outcome`], [`demands`], [`plumbing`] | the rest of what generated code uses |

mod call;
mod demands;
mod handle;
mod letter;
mod mail;
mod outcome;
pub mod plumbing;
mod sender;
mod stack;
mod teardown;
mod timer;

use std::fmt;
use std::hash::Hash;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

pub(crate) use call::Callee;
pub(crate) use demands::CallError;
#[cfg(feature = "store")]
pub(crate) use demands::OnceFuture;
pub(crate) use sender::{Home, Sender};
pub use timer::NamedTimer;
pub(crate) use timer::{TimerRequest, When};

/// The state of a transactor that is written as a struct with methods.
///
/// `#[transactor]` implements it. It is for naming in bounds, and not for implementing by hand.
pub trait Methods: Clone + Send + Sync + 'static {
    /// Its handle, such as `AccountRef`.
    type Ref: Clone + Send + Sync + fmt::Debug + Eq + Hash + 'static;

    /// What has its `#[mail]` methods, such as `AccountRefMail`.
    type Mail;

    #[doc(hidden)]
    type __Home: Home;

    #[doc(hidden)]
    fn __wrap_handle(handle: Self::__Home) -> Self::Ref;

    #[doc(hidden)]
    fn __wrap_sender(sender: Sender<Self::__Home>) -> Self::Mail;
}

/// What a method knows of its own transactor. Take `&Context<Self>` as the first argument after
/// `self`, and it is supplied for the caller.
///
/// ```
/// use transactors::{Context, Result, transactor};
///
/// #[derive(Clone)]
/// struct Countdown(u32);
///
/// #[transactor]
/// impl Countdown {
///     #[mail]
///     pub async fn tick(&mut self, cx: &Context<Self>) -> Result<()> {
///         self.0 -= 1;
///         if self.0 > 0 { cx.me().mail().tick().await } else { Ok(()) }
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// CountdownRef::new(Countdown(3)).tick().await
/// # }
/// ```
pub struct Context<T: Methods> {
    me: T::Ref,
    clock: fn(&T::Ref) -> SystemTime,
    /// The method has asked for its stored transactor to be removed.
    is_removed: AtomicBool,
}

impl<T: Methods> Context<T> {
    pub(crate) fn new(me: T::Ref, clock: fn(&T::Ref) -> SystemTime) -> Self {
        Self { me, clock, is_removed: AtomicBool::new(false) }
    }

    pub(crate) fn mark_removed(&self) {
        self.is_removed.store(true, Relaxed);
    }

    pub(crate) fn into_is_removed(self) -> bool {
        self.is_removed.into_inner()
    }

    /// The transactor's own handle, for its mail and timers or to give to others.
    ///
    /// Unless it is stored, a state that keeps its own handle is never dropped.
    pub fn me(&self) -> &T::Ref {
        &self.me
    }

    /// The time on the clock that the transactor's timers follow.
    ///
    /// That is the system's, or tokio's while that is paused. A store in a database always follows
    /// the system's.
    pub fn now(&self) -> SystemTime {
        (self.clock)(&self.me)
    }
}

impl<T: Methods> fmt::Debug for Context<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("me", &self.me).finish_non_exhaustive()
    }
}
