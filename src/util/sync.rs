//! Every lock, atomic and global of the engine, in one place so that loom can replace them.

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

pub(crate) use imp::*;

/// Whether this is a model-checking build, which must not spin, pool or start timers.
pub(crate) const LOOM: bool = cfg!(transactors_loom);

/// Keeps earlier stores ahead of later loads.
///
/// Call this only straight after a read-modify-write, or between two loads. x86 orders both cases
/// by itself, so the fence costs nothing there.
#[inline]
pub(crate) fn full_fence() {
    use std::sync::atomic::Ordering::SeqCst;
    use std::sync::atomic::compiler_fence;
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
    pub(crate) use parking_lot::{Mutex as GlobalMutex, MutexGuard as GlobalGuard};
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
    };

    pub(crate) type MutexGuard<'a, T> = spin::mutex::SpinMutexGuard<'a, T, spin::Spin>;

    /// A lock for the few instructions that a variable, mailbox or descriptor is held for.
    ///
    /// A lock that parks its waiters needs a second atomic read-modify-write to unlock, and those
    /// are most of what a small block costs. This one unlocks with a store. Its waiters back off
    /// into sleep, so a holder that has lost the processor gets it back whatever its priority.
    pub(crate) struct Mutex<T>(spin::mutex::SpinMutex<T>);

    impl<T> Mutex<T> {
        pub(crate) const fn new(value: T) -> Self {
            Self(spin::mutex::SpinMutex::new(value))
        }

        #[inline]
        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.try_lock().unwrap_or_else(|| self.lock_contended())
        }

        /// Spins, then yields the thread, then sleeps between tries.
        #[cold]
        fn lock_contended(&self) -> MutexGuard<'_, T> {
            let mut round = 0_u32;
            loop {
                match round {
                    0..8 => (0..1 << round.min(5)).for_each(|_| std::hint::spin_loop()),
                    8..32 => std::thread::yield_now(),
                    _ => std::thread::sleep(std::time::Duration::from_micros(50)),
                }
                round = round.saturating_add(1);
                if !self.0.is_locked()
                    && let Some(guard) = self.0.try_lock()
                {
                    return guard;
                }
            }
        }
    }

    /// Declares a `static`, which loom resets for each execution.
    macro_rules! global {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            $(#[$doc])* static $name: $type = $value;
        };
    }

    /// Declares a thread-local, which loom replaces with its own.
    macro_rules! per_thread {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            std::thread_local! { $(#[$doc])* static $name: $type = const { $value }; }
        };
    }

    pub(crate) use global;
    pub(crate) use per_thread;
}

#[cfg(transactors_loom)]
mod imp {
    pub(crate) use Mutex as GlobalMutex;
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
    };
    pub(crate) use loom::sync::{MutexGuard, MutexGuard as GlobalGuard};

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

    pub(crate) use global;
    pub(crate) use per_thread;
}
