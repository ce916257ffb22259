//! What a method's signature must satisfy, worded for whoever wrote it.
//!
//! The compiler merges only errors that are identical. So a call and its mail make each demand
//! through the same item, and nothing else repeats the bound.

use crate::Error;

/// What a method can take.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `Clone`, and a call that runs again needs its arguments again",
    note = "derive `Clone` for it, or take an `Arc`"
)]
pub trait Argument: Clone {}

#[diagnostic::do_not_recommend]
impl<A: Clone> Argument for A {}

/// Clones an argument for one attempt.
#[inline]
pub fn copy_argument<A: Argument>(argument: &A) -> A {
    argument.clone()
}

/// What a call can fail with.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `From<transactors::Error>`, which a call needs to report a panic \
               or a deadlock",
    label = "implement that, or return `Result<T>` and wrap the error with `Error::abort`"
)]
pub trait CallError: From<Error> {}

#[diagnostic::do_not_recommend]
impl<E: From<Error>> CallError for E {}
