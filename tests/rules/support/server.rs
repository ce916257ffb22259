//! A served mailbox whose messages carry their own handlers.

use std::sync::Arc;

use futures::future::{BoxFuture, FutureExt};
use transactors::{Addr, Mailbox, Reply, Result, TVar, atomic, mailbox};

use super::{Task, add, channel, leak, start};

#[derive(Clone)]
pub struct Job(Arc<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>);

pub fn job<F>(handler: impl Fn() -> F + Send + Sync + 'static) -> Job
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    Job(Arc::new(move || handler().boxed()))
}

impl Job {
    pub fn run(self) -> BoxFuture<'static, Result<()>> {
        (self.0)()
    }
}

pub async fn serve_jobs(inbox: Mailbox<Job>) -> Task<Result<()>> {
    start(async move { inbox.serve(Job::run).await }).await
}

#[derive(Clone, Copy)]
pub struct Server(pub &'static Addr<Job>);

pub async fn server() -> Server {
    server_on(mailbox()).await
}

pub async fn server_on((addr, inbox): (Addr<Job>, Mailbox<Job>)) -> Server {
    serve_jobs(inbox).await;
    Server(leak(addr))
}

impl Server {
    /// Sends a one-way message.
    pub async fn tell<F>(self, handler: impl Fn() -> F + Send + Sync + 'static) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.0.send(job(handler)).await
    }

    /// Asks, and is answered with what `handler` returns.
    pub async fn call<T, F>(
        self,
        handler: impl Fn() -> F + Copy + Send + Sync + 'static,
    ) -> Result<T>
    where
        T: Clone + Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.ask(move |reply| async move {
            reply.send(handler().await?);
            Ok(())
        })
        .await
    }

    /// Asks, and leaves the answering to `handler`.
    pub async fn ask<T, F>(
        self,
        handler: impl Fn(Reply<T>) -> F + Send + Sync + 'static,
    ) -> Result<T>
    where
        T: Clone + Send + 'static,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let request = |reply: Reply<T>| job(move || handler(reply.clone()));
        self.0.ask(request).await
    }

    /// Asks the server to add to `var`, and returns the sum.
    pub async fn add(self, var: &'static TVar<i64>, amount: i64) -> Result<i64> {
        self.call(move || async move {
            add(var, amount).await;
            Ok(var.get().await)
        })
        .await
    }
}

/// A server written without `serve`: one block per request, which it answers with the new count.
pub async fn counting_loop(count: &'static TVar<i64>) -> &'static Addr<Reply<i64>> {
    let (addr, inbox) = channel::<Reply<i64>>();
    let step = move || async move {
        let reply = inbox.receive().await?;
        add(count, 1).await;
        reply.send(count.get().await);
        Ok(())
    };
    start(async move { while atomic(step).await.is_ok() {} }).await;
    addr
}
