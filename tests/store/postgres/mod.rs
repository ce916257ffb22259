//! What only PostgreSQL has: several processes, connections, TLS, standbys and poolers.

mod certificates;
mod chaos;
mod connections;
pub mod deployment;
mod failover;
mod neighbours;
mod opening;
mod pooling;
pub mod proxy;
mod rivals;
mod tls;
mod urls;
mod validation;
