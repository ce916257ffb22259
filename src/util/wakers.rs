//! Wakers that are collected under a lock and woken after it.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::task::Waker;

/// The list that a thread reuses gives up any capacity beyond this.
const KEPT_ENTRIES: usize = 256;

thread_local! {
    /// An empty list, which spares the next `Wakers` on this thread an allocation.
    static REUSED_WAKERS: Cell<Option<Box<MoreWakers>>> = const { Cell::new(None) };
}

/// Wakers that are woken when this is dropped. Declare it before the lock guard.
///
/// Nearly every operation makes one of these or a `Deferred`, and leaves it empty. `ManuallyDrop`
/// keeps the compiler from adding drop code to the one test that `drop` then makes.
#[derive(Default)]
pub(crate) struct Wakers {
    /// Inline, since most operations wake at most one task.
    first: ManuallyDrop<Option<Waker>>,
    rest: ManuallyDrop<Option<Box<MoreWakers>>>,
}

/// The wakers after the first. Boxed, so that `Wakers` stays small.
#[derive(Default)]
struct MoreWakers(Vec<Waker>);

impl MoreWakers {
    /// Adds `waker` to `rest`, which is first made or reused if it is absent.
    #[inline(never)]
    fn with(rest: Option<Box<Self>>, waker: Waker) -> Box<Self> {
        let spare = || REUSED_WAKERS.try_with(Cell::take).ok().flatten();
        let mut rest = rest.or_else(spare).unwrap_or_default();
        rest.0.push(waker);
        rest
    }

    #[inline(never)]
    fn wake(mut self: Box<Self>) {
        self.0.drain(..).for_each(Waker::wake);
        self.0.shrink_to(KEPT_ENTRIES);
        // A thread that is already exiting keeps nothing.
        let _ = REUSED_WAKERS.try_with(|spare| spare.set(Some(self)));
    }
}

impl Wakers {
    #[inline]
    pub(crate) fn push(&mut self, waker: Waker) {
        if self.first.is_none() {
            self.first = ManuallyDrop::new(Some(waker));
        } else {
            self.rest = ManuallyDrop::new(Some(MoreWakers::with(self.rest.take(), waker)));
        }
    }

    #[inline]
    pub(crate) fn extend(&mut self, wakers: impl IntoIterator<Item = Waker>) {
        wakers.into_iter().for_each(|waker| self.push(waker));
    }

    /// Takes over what `other` would have woken.
    pub(crate) fn absorb(&mut self, mut other: Self) {
        self.extend(other.first.take());
        self.extend(other.rest.take().into_iter().flat_map(|rest| rest.0));
    }

    /// Drains `wakers`, which is nearly always empty.
    #[inline]
    pub(crate) fn append(&mut self, wakers: &mut Vec<Waker>) {
        if !wakers.is_empty() {
            self.extend(wakers.drain(..));
        }
    }
}

impl Drop for Wakers {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
            if let Some(rest) = self.rest.take() {
                rest.wake();
            }
        }
    }
}
