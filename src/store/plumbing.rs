//! What only the code that `#[transactor(stored = ..)]` generates may use.

pub use serde;

#[cfg(feature = "__faults")]
pub use super::backend::faults::{Fault, Faults};
pub use super::handle::StoredHandle;
pub use super::mail::{Opened, Unopened};
pub use super::seat::{Berth, refused};
