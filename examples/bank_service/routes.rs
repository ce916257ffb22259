//! The HTTP face of the bank. Every refusal is `{"error": "the cause"}`.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use transactors::{Error, inspect};

use crate::account::LackOfFunds;
use crate::bank::{Bank, UnknownAccount};

const BODY_LIMIT: usize = 4096;

pub fn router(bank: Arc<Bank>) -> Router {
    Router::new()
        .route("/transfer", post(transfer))
        .route("/accounts", get(accounts))
        .route("/accounts/{id}/crash", post(crash))
        .route("/graph", get(graph))
        .route("/stats", get(stats))
        .fallback(async || Refusal(StatusCode::NOT_FOUND, "no such route".into()))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .with_state(bank)
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Transfer {
    from: usize,
    to: usize,
    amount: NonZeroU64,
}

/// Reads the body as JSON whatever its content type, so that a bare `curl -d` works.
async fn transfer(
    State(bank): State<Arc<Bank>>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Json<Transfer>, Refusal> {
    let body = body.map_err(|unread| match unread.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => {
            Refusal(status, format!("the body is too large: the limit is {BODY_LIMIT} bytes"))
        }
        status => Refusal(status, unread.body_text()),
    })?;
    let order = Json::<Transfer>::from_bytes(&body)
        .map_err(|bad| Refusal(bad.status(), bad.body_text()))?;
    bank.transfer(order.from, order.to, order.amount.get()).await?;
    Ok(order)
}

async fn accounts(State(bank): State<Arc<Bank>>) -> Result<Json<Vec<u64>>, Refusal> {
    Ok(Json(bank.audit().await?))
}

async fn crash(
    State(bank): State<Arc<Bank>>,
    id: Result<Path<usize>, PathRejection>,
) -> Result<Json<Value>, Refusal> {
    let Path(id) = id.map_err(|bad| Refusal(bad.status(), format!("bad account id: {bad}")))?;
    bank.crash(id).await?;
    Ok(Json(json!({ "crashed": id })))
}

async fn graph() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/vnd.graphviz; charset=utf-8")], inspect::snapshot().to_dot())
}

async fn stats(State(bank): State<Arc<Bank>>) -> Json<Value> {
    let stats = inspect::stats();
    let by_cause = stats.reruns_by_cause().map(|(cause, count)| (cause.to_string(), count));
    Json(json!({
        "commits": stats.commits(),
        "reruns": stats.reruns(),
        "reruns_by_cause": BTreeMap::from_iter(by_cause),
        "clusters": stats.clusters(),
        "restarts": bank.restarts(),
        "mailbox_depths": bank.mailbox_depths(),
    }))
}

struct Refusal(StatusCode, String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = if error.reason::<LackOfFunds>().is_some() {
            StatusCode::CONFLICT
        } else if error.reason::<UnknownAccount>().is_some() {
            StatusCode::NOT_FOUND
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
