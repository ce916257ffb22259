//! Stored transactors.
//!
//! A row of the store is a variable, made on demand. A block uses it like any other, and notes each
//! [`Change`](crate::change::Change) in its log. The engine prepares the block and hands it to the
//! writer, which folds all that wait into one database transaction, and then commits them in order.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`codec`] | values as JSON |
//! | [`cache`], [`row`] | the variables that stand for rows |
//! | [`core`], [`clock`] | what all parts of an open store share |
//! | [`writer`] | from prepared to committed |
//! | [`stored`], [`handle`], [`seat`] | a stored type, a handle, and one call |
//! | [`mail`] | sending and handling mail and timers, and dead letters |
//! | [`builder`], [`front`], [`once`], [`outbox`] | the public face |

mod builder;
mod cache;
mod clock;
mod codec;
mod core;
mod front;
mod handle;
mod mail;
mod once;
mod outbox;
pub(crate) mod plumbing;
mod row;
mod seat;
mod stored;
mod writer;

pub use builder::StoreBuilder;
pub use front::Store;
pub use mail::StoredLetter;
pub use outbox::Outbox;
pub use stored::Stored;
