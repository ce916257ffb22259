//! The routes. Each request is one block.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::StreamExt;
use futures::future::{BoxFuture, Shared};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use transactors::index::Entry;
use transactors::{Store, try_atomic, watch};

use crate::account::{Account, AccountRef, Change};
use crate::refusal::Refusal;

const USUAL_PAGE: usize = 20;
const LARGEST_PAGE: usize = 1000;

type Answer = Result<Json<Value>, Refusal>;
/// Ends when the server is told to stop.
type Stop = Shared<BoxFuture<'static, ()>>;

pub fn router(stop: Stop) -> Router<Store> {
    Router::new()
        .route("/deposit", post(deposit))
        .route("/transfer", post(transfer))
        .route("/audit", post(audit))
        .route("/accounts", get(accounts))
        .route("/accounts/live", get(|store| top_ten(store, stop)))
        .route("/history", get(history))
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Page<Position> {
    limit: Option<usize>,
    after: Option<Position>,
}

type PageQuery<Position> = Result<Query<Page<Position>>, QueryRejection>;

fn page_size(limit: Option<usize>) -> Result<usize, Refusal> {
    match limit.unwrap_or(USUAL_PAGE) {
        limit @ 1..=LARGEST_PAGE => Ok(limit),
        _ => Err(Refusal::BadInput(format!("the limit is not in 1..={LARGEST_PAGE}"))),
    }
}

/// Richest first. A full page has a `next`, which is the `after` of the following one.
async fn accounts(State(store): State<Store>, page: PageQuery<String>) -> Answer {
    let Query(Page { limit, after }) = page.map_err(|why| Refusal::BadInput(why.body_text()))?;
    let limit = page_size(limit)?;
    let mut richest = AccountRef::by_balance(&store).rev();
    if let Some(cursor) = after {
        richest = richest.after(&cursor.parse()?);
    }
    let entries = richest.take(limit).await?;
    let next = entries.get(limit - 1).map(|last| last.cursor().to_string());
    Ok(Json(json!({ "accounts": list(&entries), "next": next })))
}

/// Oldest first. `next` is the `after` with which to ask for what follows, now or later.
async fn history(State(store): State<Store>, page: PageQuery<u64>) -> Answer {
    let Query(Page { limit, after }) = page.map_err(|why| Refusal::BadInput(why.body_text()))?;
    let after = after.unwrap_or(0);
    let events = Change::feed(&store).read(after, page_size(limit)?).await?;
    let next = events.last().map_or(after, |(number, _)| *number);
    let show = |(number, change)| json!({ "number": number, "change": change });
    Ok(Json(json!({ "events": Vec::from_iter(events.into_iter().map(show)), "next": next })))
}

/// Server-sent events: the ten richest now, and whenever they change.
async fn top_ten(State(store): State<Store>, stop: Stop) -> impl IntoResponse {
    let tops = watch(AccountRef::by_balance(&store).rev(), |richest| richest.take(10));
    let events = tops.map(|top| match top {
        Ok(top) => Event::default().data(list(&top).to_string()),
        Err(why) => Event::default().event("error").data(json!(why.to_string()).to_string()),
    });
    // The server waits for all its responses to end before it stops.
    Sse::new(events.take_until(stop).map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default())
}

/// An entry has the balance as its key, so no account is loaded.
fn list(entries: &[Entry<Account, u64>]) -> Value {
    let show =
        |entry: &Entry<Account, _>| json!({ "account": entry.handle.key(), "balance": entry.key });
    entries.iter().map(show).collect()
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
