//! Locks, queues, wakers and timers. Nothing here knows of transactions.

pub(crate) mod background;
pub(crate) mod budget;
pub(crate) mod debugging;
pub(crate) mod fingerprint;
pub(crate) mod in_place;
pub(crate) mod metric;
pub(crate) mod random;
pub(crate) mod seq_map;
pub(crate) mod sync;
pub(crate) mod timer;
pub(crate) mod wait_queue;
pub(crate) mod wakers;
