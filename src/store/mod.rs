//! Stored transactors.
//!
//! A row of the store is a variable, made on demand. A block uses it like any other, and notes each
//! [`Write`](crate::table::Write) in its log. The engine prepares the block and hands it to the
//! writer, which folds all that wait into one database transaction, and then commits them in order.
//!
//! `docs/store-internals.md` has the format, the commit protocol and the invariants. Imports point
//! down this table.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`admin`] | an operator's way into a store |
//! | [`builder`] | opening a store, and starting its tasks |
//! | [`requests`], [`status`], `gauges` | applying what operators ask for, and what they can see |
//! | [`resend`] | listing dead letters, and giving them back to mail or an outbox |
//! | [`entity`], [`mail`], [`once`], [`outbox`], [`feed`], [`sql`] | the features |
//! | [`notes`], [`dead_letter`], [`expiry`] | rows that several features write, and deleting those that expire |
//! | [`call`], [`prefetch`], [`removals`] | one call of a stored transactor, and its removal |
//! | [`index`] | indexes and queries: the feature that each call has to keep up |
//! | [`slot`], [`stored`], [`handle`], [`address`] | a state in memory, a stored type, and a handle |
//! | [`codec`] | values as JSON |
//! | [`front`], [`catalog`] | the `Store` that users hold, and what the features share |
//! | [`writer`], [`core`] | the machinery, which knows no feature: rows as variables, and their commit |

mod address;
pub mod admin;
mod builder;
mod call;
mod catalog;
mod codec;
mod core;
mod dead_letter;
mod entity;
mod expiry;
mod feed;
mod front;
#[cfg(feature = "metrics")]
mod gauges;
mod handle;
pub mod index;
mod mail;
mod notes;
mod once;
pub mod outbox;
pub(crate) mod plumbing;
mod prefetch;
mod removals;
mod requests;
mod resend;
mod slot;
mod sql;
mod status;
mod stored;
mod writer;

pub use builder::StoreBuilder;
pub use dead_letter::StoredLetter;
pub use feed::Feed;
pub use front::Store;
pub use outbox::Outbox;
pub use sql::{SqlValue, Statement};
pub use stored::{Storable, Stored};
