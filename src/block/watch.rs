//! The result of a block, as a stream.

use std::sync::Arc;

use futures::{Stream, stream};
use parking_lot::Mutex;

use super::{atomic, retry};
use crate::txn::context;
use crate::{Error, Result, StoreErrorKind, TVar};

/// Yields the result of `block` at once, and again whenever it would differ.
///
/// Each result is of one committed instant. The block runs again only when something that it has
/// read changes: a variable, a transactor or the range of a query, in any process. It runs only
/// while the stream is polled, so a slow reader skips to the newest result.
///
/// Each attempt gets a clone of `state`. So the stream borrows nothing, and a web handler can
/// return it.
///
/// ```
/// use futures::StreamExt;
/// use transactors::{TVar, watch};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let stock = TVar::new(2);
/// let mut sold_out = watch(stock.clone(), |stock| async move { Ok(stock.get().await == 0) });
/// assert_eq!(sold_out.next().await.transpose()?, Some(false));
/// stock.set(1).await;
/// stock.set(0).await;
/// assert_eq!(sold_out.next().await.transpose()?, Some(true));
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// [`Error::Aborted`] and [`StoreErrorKind::NotFound`] are results like any other: the stream goes
/// on when the block gives a value or another message. Any other error ends it. It is
/// [`Error::Misuse`] if the block writes, sends or receives, or the stream is polled inside a block.
///
/// # Dropping a future
///
/// Dropping that of `next` loses nothing.
pub fn watch<S, T, F>(state: S, block: impl Fn(S) -> F) -> impl Stream<Item = Result<T>> + Unpin
where
    S: Clone,
    T: Clone + PartialEq,
    F: Future<Output = Result<T>>,
{
    // Behind a lock, so that the stream is `Send` even if these are not `Sync`.
    let watch = Arc::new(Mutex::new(Watch { state, block, last: None }));
    let results = stream::unfold(Some(watch), |watch| async {
        let watch = watch?;
        if context::is_in_block() {
            return Some((Err(Error::misuse("`watch` cannot be used inside a block")), None));
        }
        Some(match atomic(|| run_until_changed(&watch)).await {
            Ok(result) => {
                watch.lock().last = Some(result.clone());
                (result, Some(watch))
            }
            Err(error) => (Err(error), None),
        })
    });
    Box::pin(results)
}

/// What a `watch` stream keeps between results.
struct Watch<S, B, T> {
    state: S,
    block: B,
    /// The result that the stream yielded last.
    last: Option<Result<T>>,
}

/// One attempt, which calls `retry` if the result is the same as last time. The outer error ends
/// the stream.
async fn run_until_changed<S, B, T, F>(watch: &Mutex<Watch<S, B, T>>) -> Result<Result<T>>
where
    S: Clone,
    B: Fn(S) -> F,
    T: PartialEq,
    F: Future<Output = Result<T>>,
{
    let run = || {
        let Watch { state, block, .. } = &*watch.lock();
        block(state.clone())
    };
    let result = match run().await {
        Err(error) if !is_result(&error) => return Err(error),
        result => result,
    };
    if context::with(|log| log.is_some_and(|log| log.has_effects())) {
        return Err(Error::misuse("a watched block may only read, and this one writes or sends"));
    }
    let is_same = match (&watch.lock().last, &result) {
        (Some(Ok(last)), Ok(value)) => last == value,
        (Some(Err(last)), Err(error)) => last.to_string() == error.to_string(),
        _ => false,
    };
    if !is_same {
        return Ok(result);
    }
    // A block that has read nothing has a result that never changes, which is no misuse of `retry`.
    TVar::new(()).get().await;
    retry().await
}

/// Whether `error` follows from what the block has read, and so may go away when that changes.
fn is_result(error: &Error) -> bool {
    matches!(error, Error::Aborted(_)) || error.store_kind() == Some(StoreErrorKind::NotFound)
}
