//! Seeing inside a running program: counters, and a picture of who waits for whom.
//!
//! Both cover the whole process, need no setting up, and can be read from any thread.
//!
//! ```
//! use transactors::{Block, TVar, inspect, wait_until};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let open = TVar::new(false).named("open");
//! tokio::spawn(async move {
//!     Block::new().name("enter").run(|| async { wait_until(open.get().await).await }).await
//! });
//! tokio::task::yield_now().await;
//!
//! let snapshot = inspect::snapshot();
//! let stuck = &snapshot.blocks[0];
//! assert_eq!(stuck.name, Some("enter"));
//! assert_eq!(stuck.waits[0].to_string(), "waits in `retry` for a change to variable `open`");
//! # }
//! ```

mod dot;
mod snapshot;
mod stats;
mod wait;

pub use crate::txn::RerunCause;
pub use snapshot::{BlockInfo, BlockState, Snapshot, current_block, snapshot};
pub use stats::{Stats, stats};
pub use wait::{BlockId, Resource, Wait, WaitKind};
