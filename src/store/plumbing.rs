//! What only the code that `#[transactor(stored = ..)]` generates may use.

pub use serde;

pub use super::call::{Unloaded, refused};
pub use super::handle::StoredHandle;
pub use super::index::key::{Decoder, Encode, Encoder, Scalar};
pub use super::index::query::query;
pub use super::stored::{IndexVisitor, Opened, Unopened};
#[cfg(feature = "__faults")]
pub use crate::backend::faults::{Check, Fault, Faults};
