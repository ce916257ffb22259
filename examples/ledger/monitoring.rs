//! The routes for a load balancer, and for Prometheus.

use std::future::ready;
use std::time::Duration;

use anyhow::Result;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Json, Router};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use serde_json::{Value, json};
use transactors::Store;

use crate::refusal::Refusal;

const SECONDS: [f64; 9] = [0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0];
const SIZES: [f64; 7] = [1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0];
const UPKEEP_PERIOD: Duration = Duration::from_secs(5);

/// Installs the recorder of metrics, so call it before the store opens.
pub fn install() -> Result<Router<Store>> {
    let metrics = PrometheusBuilder::new()
        .set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS)?
        .set_buckets_for_metric(Matcher::Suffix("_size".into()), &SIZES)?
        .install_recorder()?;
    let kept = metrics.clone();
    // Samples would pile up while nobody asks for them.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_PERIOD).await;
            kept.run_upkeep();
        }
    });
    let render = move || ready(([(CONTENT_TYPE, "text/plain; version=0.0.4")], metrics.render()));
    Ok(Router::new().route("/health", get(health)).route("/metrics", get(render)))
}

async fn health(State(store): State<Store>) -> Result<Json<Value>, Refusal> {
    store.ping().await?;
    Ok(Json(json!({ "status": "ok" })))
}
