//! A block kept open until the test says how it ends.

use tokio::sync::watch;
use transactors::{Addr, Result, atomic};

use super::{Counter, Task, assert_refused, counter, leak, refuse_if, settle, start};

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Undecided,
    Succeed,
    Fail,
}

pub struct Held<T> {
    task: Task<Result<T>>,
    verdict: &'static watch::Sender<Verdict>,
    runs: Counter,
}

/// Starts a block on a task of its own. Each attempt runs `body`, then parks short of its end.
pub async fn hold<T, F>(body: impl Fn() -> F + Copy + Send + Sync + 'static) -> Held<T>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (verdict, runs) = (leak(watch::Sender::new(Verdict::Undecided)), counter());
    let task = start(atomic(move || async move {
        runs.bump();
        let value = body().await?;
        let decided = |verdict: &Verdict| *verdict != Verdict::Undecided;
        let verdict = *verdict.subscribe().wait_for(decided).await.unwrap();
        refuse_if(verdict == Verdict::Fail)?;
        Ok(value)
    }))
    .await;
    Held { task, verdict, runs }
}

/// Holds a block whose `message` is pending.
pub async fn hold_send<M>(addr: &'static Addr<M>, message: M) -> Held<()>
where
    M: Copy + Send + Sync,
{
    hold(move || addr.send(message)).await
}

impl<T: std::fmt::Debug> Held<T> {
    pub fn runs(&self) -> Counter {
        self.runs
    }

    /// Lets the block reach its end, where it may have to wait for others.
    pub async fn end(&self) {
        self.verdict.send_replace(Verdict::Succeed);
        settle().await;
    }

    pub async fn is_waiting(&self) -> bool {
        self.task.is_waiting().await
    }

    pub async fn commit(self) -> T {
        self.verdict.send_replace(Verdict::Succeed);
        self.task.await.unwrap()
    }

    pub async fn abort(self) {
        self.verdict.send_replace(Verdict::Fail);
        assert_refused(self.task.await);
    }

    pub async fn cancel(self) {
        self.task.cancel().await;
    }
}
