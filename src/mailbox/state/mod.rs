//! What both ends of a mailbox share.

mod life;
mod obstacles;
mod poison;
mod queue;
mod receivers;
mod room;
mod service;
mod shared;
mod take;

pub(super) use life::Flag;
pub(super) use queue::{Door, Queue, Reading};
pub(super) use receivers::Interest;
pub(super) use service::ParkedHandler;
pub(super) use shared::Shared;
pub(super) use take::Take;
