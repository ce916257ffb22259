//! What only PostgreSQL has: several processes, connections, and TLS.

mod certificates;
mod chaos;
mod connections;
mod opening;
mod proxy;
mod rivals;
mod tls;
mod urls;
