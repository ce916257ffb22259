//! Finding stored transactors by what they hold.
//!
//! A method with `#[index]` gives the key under which its transactor is listed. It becomes a function
//! of the handle's type, which makes a [`Query`]. Entries commit and roll back with their states, and a
//! query is as serializable as any other read. `docs/querying.md` in the package teaches it.
//!
//! ```
//! use serde::{Deserialize, Serialize};
//! use transactors::{Result, Store, transactor};
//!
//! #[derive(Clone, Serialize, Deserialize)]
//! struct Order { customer: String, number: u64 }
//!
//! #[transactor(stored = "order", must_exist)]
//! impl Order {
//!     #[index]
//!     pub fn by_customer(&self) -> (String, u64) { (self.customer.clone(), self.number) }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
//! let store = Store::builder().with::<Order>().open("memory:").await?;
//! for (number, customer) in (1..).zip(["ann", "bob", "ann"]) {
//!     store.insert(number, Order { customer: customer.into(), number }).await?;
//! }
//! let newest = OrderRef::by_customer(&store).matching(("ann",)).rev().take(20).await?;
//! assert_eq!(Vec::from_iter(newest.iter().map(|entry| entry.handle.key())), ["3", "1"]);
//! # Ok(()) }
//! ```

// Imports point down this table.
//
// | Part | Job |
// | --- | --- |
// | `query`, `source` | what users ask, and how that is read |
// | `update` | what a call does to its transactor's entries |
// | `opening`, `build` | activating, building and dropping |
// | `indexed` | a type's catalog and entries, in one store |
// | `declared`, `key`, `cursor` | the keys of a state, and their bytes |

mod build;
mod cursor;
mod declared;
mod indexed;
pub(super) mod key;
mod opening;
pub(super) mod query;
mod source;
mod update;

pub(super) use build::last_key;
pub use cursor::Cursor;
pub(super) use indexed::read_keys;
pub use key::{Key, Prefix};
pub(super) use opening::IndexedType;
pub use query::{Entry, Query};
pub(super) use update::{Listing, keys_to_store, update};
