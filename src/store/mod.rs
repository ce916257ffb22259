//! Stored transactors.
//!
//! A row of the store is a variable, made on demand. A block uses it like any other, and notes each
//! [`Write`](crate::table::Write) in its log. The engine prepares the block and hands it to the
//! writer, which folds all that wait into one database transaction, and then commits them in order.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`core`], [`writer`] | the machinery, which knows no feature: rows as variables, and their commit |
//! | [`codec`] | values as JSON |
//! | [`stored`], [`address`], [`handle`], [`call`], [`prefetch`] | a stored type, a handle, and one call |
//! | [`mail`], [`once`], [`outbox`] | the other features |
//! | [`builder`], [`front`] | opening a store, and the `Store` that users hold |

mod address;
mod builder;
mod call;
mod codec;
mod core;
mod front;
mod handle;
mod mail;
mod once;
mod outbox;
pub(crate) mod plumbing;
mod prefetch;
mod stored;
mod writer;

pub use builder::StoreBuilder;
pub use front::Store;
pub use mail::StoredLetter;
pub use outbox::Outbox;
pub use stored::Stored;
