//! What only the code that `#[transactor(stored = ..)]` generates may use.

pub use serde;

pub use super::handle::StoredHandle;
pub use super::mail::{Opened, Unopened};
pub use super::seat::{Berth, refused};
#[cfg(feature = "__faults")]
pub use crate::backend::faults::{Fault, Faults};
