//! Every lock, atomic and global of the engine, in one place so that loom can replace them.

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

pub(crate) use imp::*;

/// Whether this is a model-checking build, which must not spin, pool or start timers.
pub(crate) const LOOM: bool = cfg!(transactors_loom);

/// Keeps earlier stores ahead of later loads.
///
/// Call it only straight after a read-modify-write, or between two loads. x86 orders both cases by
/// itself, so there it costs nothing.
#[inline]
pub(crate) fn full_fence() {
    use std::sync::atomic::{Ordering::SeqCst, compiler_fence};
    if cfg!(target_arch = "x86_64") && !LOOM {
        compiler_fence(SeqCst);
    } else {
        fence(SeqCst);
    }
}

/// Keeps a hot global from sharing a cache line with its neighbours.
#[repr(align(128))]
pub(crate) struct Padded<T>(pub(crate) T);

#[cfg(not(transactors_loom))]
mod imp {
    pub(crate) use parking_lot::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
    };

    macro_rules! global {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            $(#[$doc])* static $name: $type = $value;
        };
    }

    macro_rules! per_thread {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            std::thread_local! { $(#[$doc])* static $name: $type = const { $value }; }
        };
    }

    pub(crate) use {global, per_thread};
}

#[cfg(transactors_loom)]
mod imp {
    pub(crate) use loom::sync::MutexGuard;
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
    };

    /// loom's mutex with parking_lot's interface.
    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap_or_else(|poison| poison.into_inner())
        }
    }

    macro_rules! global {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            loom::lazy_static! { static ref $name: $type = $value; }
        };
    }

    macro_rules! per_thread {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            loom::thread_local! { static $name: $type = $value; }
        };
    }

    pub(crate) use {global, per_thread};
}
