//! Storing a value without first assembling it on the stack.
//!
//! A struct that is written field by field and then copied whole makes the processor wait for the
//! writes, which costs more than taking a lock. The compiler does just that with any value that it
//! might have to drop while unwinding, so these helpers give it no reason to.

use std::mem::{self, ManuallyDrop};

/// `Vec::push` without the copy through the stack.
pub(crate) trait PushInPlace<T> {
    fn push_in_place(&mut self, value: T);
}

impl<T> PushInPlace<T> for Vec<T> {
    #[inline(always)]
    fn push_in_place(&mut self, value: T) {
        #[cold]
        #[inline(never)]
        fn grow<T>(entries: &mut Vec<T>) {
            entries.reserve(1);
        }
        let value = ManuallyDrop::new(value);
        while self.len() == self.capacity() {
            grow(self);
        }
        self.push(ManuallyDrop::into_inner(value));
    }
}

/// Stores `value` without dropping the old value, which must own nothing (a `None`, say).
#[inline(always)]
pub(crate) fn overwrite<T>(spent: &mut T, value: T) {
    mem::forget(mem::replace(spent, value));
}
