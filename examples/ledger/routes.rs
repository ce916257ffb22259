//! The routes. Each request is one block.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use transactors::{Store, try_atomic};

use crate::account::Account;
use crate::refusal::Refusal;

type Answer = Result<Json<Value>, Refusal>;

pub fn router(store: Store) -> Router {
    Router::new()
        .route("/deposit", post(deposit))
        .route("/transfer", post(transfer))
        .route("/audit", post(audit))
        .with_state(store)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Deposit {
    account: String,
    amount: u64,
    after_ms: Option<u64>,
}

async fn deposit(State(store): State<Store>, headers: HeaderMap, body: Bytes) -> Answer {
    let Deposit { account, amount, after_ms } = parse(&body)?;
    let account = store.get::<Account>(account);
    commit(&store, &headers, || async {
        let balance = match after_ms {
            None => account.deposit(amount).await?,
            Some(delay) => account.promise(amount, Duration::from_millis(delay)).await?,
        };
        Ok(json!({ "balance": balance }))
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Transfer {
    from: String,
    to: String,
    amount: u64,
}

async fn transfer(State(store): State<Store>, headers: HeaderMap, body: Bytes) -> Answer {
    let Transfer { from, to, amount } = parse(&body)?;
    let (from, to) = (store.get::<Account>(from), store.get::<Account>(to));
    commit(&store, &headers, || async {
        from.withdraw(amount).await?;
        to.deposit(amount).await?;
        Ok(json!({ "from": from.balance().await?, "to": to.balance().await? }))
    })
    .await
}

async fn audit(State(store): State<Store>, headers: HeaderMap, body: Bytes) -> Answer {
    let names: Vec<String> = parse(&body)?;
    commit(&store, &headers, || async {
        let mut balances = Vec::new();
        for name in &names {
            balances.push(store.get::<Account>(name).balance().await?);
        }
        Ok(balances.into())
    })
    .await
}

/// Takes JSON under any content type, so that a bare `curl -d` works.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    let mut json = serde_json::Deserializer::from_slice(body);
    let parsed = serde_path_to_error::deserialize(&mut json).map_err(|why| why.to_string());
    let whole =
        parsed.and_then(|parsed| json.end().map(|()| parsed).map_err(|why| why.to_string()));
    whole.map_err(|why| Refusal::BadInput(format!("bad body: {why}")))
}

/// Runs `block`, and at most once for each `Idempotency-Key`.
async fn commit<F>(store: &Store, headers: &HeaderMap, block: impl Fn() -> F) -> Answer
where
    F: Future<Output = Result<Value, Refusal>>,
{
    let answer = match headers.get("Idempotency-Key").map(|key| str::from_utf8(key.as_bytes())) {
        None => try_atomic(block).await,
        Some(Ok(key)) if !key.is_empty() => store.try_once(key, block).await,
        Some(_) => Err(Refusal::BadInput("the Idempotency-Key is empty, or is not UTF-8".into())),
    };
    answer.map(Json)
}
