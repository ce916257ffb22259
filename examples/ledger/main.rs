//! Stored accounts behind HTTP. Kill it at any moment, and no answer that it has given is untrue.
//!
//! ```sh
//! cargo run --release --example ledger
//! curl localhost:3000/deposit -d '{"account":"current","amount":50}'
//! curl localhost:3000/transfer -H 'Idempotency-Key: 1' -d '{"from":"current","to":"savings","amount":5}'
//! curl localhost:3000/audit -d '["current","savings"]'
//! curl localhost:3000/accounts?limit=10
//! curl localhost:3000/accounts/live
//! curl localhost:3000/history?after=0
//! curl localhost:3000/metrics
//! ```

mod account;
mod monitoring;
mod refusal;
mod routes;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use futures::FutureExt;
use tokio::net::TcpListener;
use transactors::Store;

use account::Account;

/// How long a client may take to finish its request after the signal to stop.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// Serves POST /deposit, /transfer and /audit, and GET /accounts, /accounts/live, /history, /health
/// and /metrics.
#[derive(Parser)]
struct Flags {
    /// The URL of the store. Any number of ledgers can share one that is `postgres://`.
    #[arg(long, value_name = "URL", default_value = "sqlite:ledger.db")]
    store: String,
    /// The address to listen on. Port 0 picks a free one.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// When told to stop, copy the store into this empty one after the last request.
    #[arg(long, value_name = "URL")]
    move_to: Option<String>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Flags { store, listen, move_to } = Flags::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let stop = stop_signal()?.boxed().shared();

    let listener =
        TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    let monitoring = monitoring::install()?;
    let store = Store::builder().with::<Account>().open(&store).await?;
    println!("listening on http://{}", listener.local_addr()?);

    let router = routes::router(stop.clone()).merge(monitoring).with_state(store.clone());
    let server = axum::serve(listener, router);
    let is_drained = tokio::select! {
        drained = server.with_graceful_shutdown(stop.clone()) => drained.map(|()| true)?,
        () = stop.then(|()| tokio::time::sleep(DRAIN_LIMIT)) => false,
    };
    let moved = match move_to {
        Some(url) if is_drained => store.copy_to(&url).await.context("cannot move the store"),
        Some(_) => Err(anyhow::anyhow!("the store is not moved, as requests were still under way")),
        None => Ok(()),
    };
    store.close().await?;
    println!("closed");
    moved
}

/// Ctrl-C or SIGTERM. Both are caught from now on, before anyone is told to connect.
#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut ctrl_c, mut term) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = ctrl_c.recv() => {}
            _ = term.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(tokio::signal::ctrl_c().map(drop))
}
