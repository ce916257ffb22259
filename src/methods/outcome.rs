//! Traits by which generated code has the compiler classify a method's return type and error.
//!
//! Each choice rests on the order of method or constant lookup, since a macro sees only spellings.

use std::any::type_name;
use std::error::Error as StdError;
use std::fmt::{Debug, Display};
use std::marker::PhantomData;

use crate::Error;

/// `Returned::<R>::KIND` says whether `R` is a `Result`.
#[derive(Debug)]
pub struct Returned<R>(PhantomData<R>);

/// The kind of a `Result`.
#[derive(Debug)]
pub struct Fallible;

impl<T, E> Returned<Result<T, E>> {
    /// An inherent constant, which lookup finds before that of [`AnyReturned`].
    pub const KIND: Fallible = Fallible;
}

/// The kind of every other type.
pub trait AnyReturned {
    /// Found if the type is not a `Result`.
    const KIND: () = ();
}

impl<R> AnyReturned for Returned<R> {}

/// Holds for the kind of `R`, unless that is a `Result`.
#[diagnostic::on_unimplemented(
    message = "this method returns a `Result` under another name, so its `Err` would commit",
    label = "name the alias in `#[transactor(result = ..)]`, or write `Result<T, E>`"
)]
pub trait PlainValue {}

impl PlainValue for () {}

/// Does not compile for the kind of a `Result`.
pub fn refuse_result(_kind: impl PlainValue) {}

/// The error type of a `#[mail]` method. `(&&&&Failure::of(&error)).cause(error)` makes the cause
/// of a dead letter, through the first of the traits below that fits.
#[derive(Debug)]
pub struct Failure<E>(PhantomData<E>);

impl<E> Failure<E> {
    /// Names the type of an error.
    pub fn of(_error: &E) -> Self {
        Self(PhantomData)
    }
}

macro_rules! causes {
    ($($(#[$doc:meta])* $name:ident: [$($bound:tt)*] for $on:ty => $make:expr;)*) => {$(
        $(#[$doc])*
        pub trait $name<E> {
            /// The cause of the dead letter.
            fn cause(&self, error: E) -> Error;
        }

        impl<E: $($bound)*> $name<E> for $on {
            fn cause(&self, error: E) -> Error {
                $make(error)
            }
        }
    )*};
}

causes! {
    /// Keeps the error itself.
    KeepError: [Into<Box<dyn StdError + Send + Sync>>] for &&&Failure<E> => keep;
    /// Keeps the error's `Display` text.
    KeepDisplay: [Display] for &&Failure<E> => |error| Error::abort(format!("{error}"));
    /// Keeps the error's `Debug` text.
    KeepDebug: [Debug] for &Failure<E> => |error| Error::abort(format!("{error:?}"));
    /// Keeps the name of the error's type.
    KeepType: [Sized] for Failure<E> => |_| Error::abort(format!("a `{}`", type_name::<E>()));
}

/// Unwraps an error that is this library's own, and wraps any other.
fn keep(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Error {
    error.into().downcast().map_or_else(Error::abort, |ours| *ours)
}
