//! Ways for blocks to coordinate, built on blocks, variables and messages.

mod barrier;
mod map;
mod queue;
mod semaphore;
mod topic;

pub use barrier::Barrier;
pub use map::TMap;
pub use queue::TQueue;
pub use semaphore::TSemaphore;
pub use topic::Topic;
