//! What both ends of a mailbox share.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`lanes`], [`receivers`], [`room`], [`lifecycle`] | the pieces of the state |
//! | [`queue`] | all that the lock guards, and who is woken by a change |
//! | [`shared`] | the lock itself, closing, and the effects of commits and rollbacks |
//! | [`take`], [`serving`], [`poison`] | receiving in a block, a server's next job, and messages that cause crashes |
//! | [`obstacles`] | what deadlock detection and stall reports ask of a mailbox |

mod lanes;
mod lifecycle;
mod obstacles;
mod poison;
mod queue;
mod receivers;
mod room;
mod serving;
mod shared;
mod take;

pub(super) use lanes::ParkedHandler;
pub(super) use lifecycle::Flag;
pub(super) use queue::{OpenState, Queue, ReadMode};
pub(super) use receivers::Interest;
pub(super) use shared::Shared;
pub(super) use take::Take;
