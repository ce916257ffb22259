//! The workloads that `cargo bench` does not have, one to a file.

pub(crate) mod barrier;
pub mod idle;
pub(crate) mod linearity;
pub(crate) mod methods;
pub mod routing;
pub(crate) mod scaling;
pub(crate) mod sum;
pub(crate) mod transfer;
