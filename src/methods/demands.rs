//! Bounds that a method or block must satisfy, each with a compile error worded for its author.
//!
//! The compiler merges only errors that are identical, so a call and its mail check each bound
//! through the same item. Within one function, the compiler also drops an error that an earlier one
//! at the same place implies, so a bound that other items repeat is checked first.

use std::marker::PhantomData;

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

/// Returns the future of a method, which from here on is known to be `Send`.
#[inline]
pub fn demand_send<R>(body: impl Future<Output = R> + Send) -> impl Future<Output = R> + Send {
    body
}

/// Compiles if a future that holds a `V` can be `Send`.
#[inline]
pub fn demand_send_values<V: Send>() -> PhantomData<V> {
    PhantomData
}

/// Compiles if a call can fail with the error of `R`.
#[inline]
pub fn demand_result<R: CallResult<Error: CallError>>() -> PhantomData<R> {
    PhantomData
}

/// What a method that is taken to be fallible returns.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is taken for a `Result` by its name, but is not one",
    label = "use a type of another name, or take this one out of `#[transactor(result = ..)]`"
)]
pub trait CallResult {
    /// The type inside `Err`.
    type Error;
}

#[diagnostic::do_not_recommend]
impl<T, E> CallResult for Result<T, E> {
    type Error = E;
}

/// What a `#[mail]` method of a stored transactor can take.
#[cfg(feature = "store")]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `Serialize` and `DeserializeOwned`, and stored mail is JSON",
    label = "derive both for it, or take a type that has them"
)]
pub trait StoredArgument: serde::Serialize + serde::de::DeserializeOwned {}

#[cfg(feature = "store")]
#[diagnostic::do_not_recommend]
impl<A: serde::Serialize + serde::de::DeserializeOwned> StoredArgument for A {}

/// Compiles if stored mail can carry an `A`.
#[cfg(feature = "store")]
#[inline]
pub fn demand_stored<A: StoredArgument>() {}

/// The state of a stored transactor that need not exist.
#[cfg(feature = "store")]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not `Default`, which a stored transactor is until it is first written",
    label = "derive `Default` for it, or add the option `must_exist` and make each with `Store::insert`"
)]
pub trait DefaultState: Default {}

#[cfg(feature = "store")]
#[diagnostic::do_not_recommend]
impl<T: Default> DefaultState for T {}

/// What a call finds of a transactor that has never been written.
#[cfg(feature = "store")]
#[inline]
pub fn default_state<T: DefaultState>() -> Option<T> {
    Some(T::default())
}

/// Any future of a `Result<T>`. Only a trait of our own can have the compiler suggest `try_once`.
#[cfg(feature = "store")]
#[diagnostic::on_unimplemented(
    message = "`once` needs a block that gives a `transactors::Result`",
    label = "for an error type of your own, use `try_once`"
)]
pub trait OnceFuture<T>: Future<Output = Result<T, Error>> {}

#[cfg(feature = "store")]
#[diagnostic::do_not_recommend]
impl<T, F: Future<Output = Result<T, Error>>> OnceFuture<T> for F {}
