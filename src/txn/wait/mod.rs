//! Waiting, and who wins.
//!
//! 1. **One way to wait.** A block that cannot go on stands in a [`WaitQueue`](crate::util::wait_queue::Line), notes
//!    the wait in its log, and hands the log in ([`park`]). Blocks stand in order of age.
//! 2. **One search.** If anyone may be waiting for that block, it looks for a cycle of waits
//!    through itself, and has one block on it give way ([`cycles`], [`standoff`]).
//! 3. **One clock.** Whatever the search cannot see is left to the block's only timer, which makes
//!    a holder give way after its patience, and ends the block at its stall limit ([`clock`]).
//! 4. **One way to win.** A block that keeps losing reserves what it uses against younger blocks
//!    ([`reserve`]), so the oldest loses no more. Linked blocks reserve their group ([`turn`]).
//! 5. **Fewer at a time.** Where a crowd keeps losing, only so many are let in ([`throttling`]).

mod chain;
mod clock;
mod cycles;
mod park;
mod parked;
mod reserve;
mod retry;
mod spin;
mod standoff;
mod throttling;
mod turn;

pub(crate) use cycles::break_cycles;
pub(crate) use parked::{ParkedTxn, parked_txns};
pub(crate) use reserve::Reserving;
pub(super) use retry::answer_call;
pub(crate) use spin::Spin;
pub(crate) use throttling::ThrottleWait;
pub(crate) use turn::TurnWait;
