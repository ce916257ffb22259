//! Tasks on another thread that run only when the test says so, even in the middle of its own poll.

use std::thread;

use tokio::runtime::{Builder, Runtime};
use transactors::mailbox;

use super::{Job, MS, Server, leak, sleep};

#[derive(Clone, Copy)]
pub struct Elsewhere(&'static Runtime);

pub fn elsewhere() -> Elsewhere {
    Elsewhere(leak(Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()))
}

impl Elsewhere {
    pub fn spawn<F>(self, future: F) -> tokio::task::JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let task = self.0.spawn(future);
        self.run();
        task
    }

    pub fn server(self) -> Server {
        let (addr, inbox) = mailbox::<Job>();
        self.spawn(async move { inbox.serve(Job::run).await });
        Server(leak(addr))
    }

    /// Holds this thread up until the tasks have gone as far as they can.
    pub fn run(self) {
        thread::spawn(move || self.0.block_on(async { sleep(MS).await })).join().unwrap();
    }
}
