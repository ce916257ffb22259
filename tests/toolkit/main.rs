//! Counters, snapshots and spans; streams and topics; the collections; and the known anomalies.

mod anomalies;
mod map;
mod map_memory;
mod queue;
mod semaphore;
mod sinks;
mod snapshots;
mod spans;
mod stats;
mod streams;
mod support;
mod topics;
mod watch;
