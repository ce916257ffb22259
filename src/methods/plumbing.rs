//! What only the code that `#[transactor]` generates may use. It changes without notice.

pub use super::access::{edit, finish, read};
pub use super::demands::copy_argument;
pub use super::handle::Handle;
pub use super::outcome::*;
pub use super::sender::Sender;
#[cfg(feature = "store")]
pub use crate::store::plumbing::*;
pub use crate::txn::Method;

/// Keeps the code of a stored transactor.
#[cfg(feature = "store")]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_store {
    ($($code:tt)*) => { $($code)* };
}

/// Says why there is no code for a stored transactor.
#[cfg(not(feature = "store"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_store {
    ($($code:tt)*) => {
        ::core::compile_error!(
            "a stored transactor needs the `store`, `sqlite` or `postgres` feature of `transactors`"
        );
    };
}
