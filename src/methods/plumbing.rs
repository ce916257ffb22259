//! What only the code that `#[transactor]` generates may use. It changes without notice.

pub use super::demands::{copy_argument, demand_result, demand_send, demand_send_values};
#[cfg(feature = "store")]
pub use super::demands::{default_state, demand_stored};
pub use super::handle::{Handle, edit, finish, read};
pub use super::outcome::*;
pub use super::sender::Sender;
#[cfg(feature = "store")]
pub use crate::store::plumbing::*;
pub use crate::txn::Method;

/// Named at each macro call in the `impl`, for the sake of the warning.
#[deprecated = "`#[transactor]` cannot see what this macro makes, so none of it is on the handle. \
                Have the macro write the whole `impl`, or move the call to another `impl`"]
pub type MacroInTransactor = std::marker::PhantomData<()>;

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
