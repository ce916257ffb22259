//! The lifecycle of a mailbox's transactor: stopping and killing it, and what its runner needs.

use std::task::Waker;

use super::exit::{Ended, Exit, ExitSignal};
use super::receiving::Mailbox;
use super::sending::Addr;
use super::state::{Flag, ReadMode, Shared};
use crate::Error;
use crate::txn::context;

impl<M: Clone + Send + 'static> Addr<M> {
    /// Lets the transactor finish what is queued, and then end. Later sends get
    /// [`Closed`](crate::Error::Closed), and a supervisor does not bring it back.
    ///
    /// It only closes the mailbox, so it does not end an `act` that never reads it. Inside a block,
    /// it takes effect if the block commits.
    ///
    /// ```
    /// # use transactors::*;
    /// # struct Printer;
    /// # impl Transactor for Printer {
    /// #     type Message = &'static str;
    /// #     async fn act(&mut self, mailbox: &Mailbox<&'static str>) -> Result<()> {
    /// #         loop { println!("{}", mailbox.receive().await?) }
    /// #     }
    /// # }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// let printer = spawn(Printer);
    /// printer.send("printed").await?;
    /// printer.stop();
    /// assert!(printer.send("refused").await.is_err());
    /// assert!(matches!(printer.ended().await, Exit::Normal));
    /// # Ok(()) }
    /// ```
    pub fn stop(&self) {
        self.on_commit(Shared::close);
    }

    /// Ends the transactor at its next `await`, for good, and rolls back the block that it is in.
    ///
    /// Those who have asked it get [`Closed`](crate::Error::Closed), and its one-way messages
    /// become [dead letters](crate::DeadLetters). Its stop hook still runs. Inside a block, it takes
    /// effect if the block commits. A mailbox without a transactor is only closed and emptied.
    ///
    /// An `ask` that it has finished handling belongs to the asker's block, and commits with that.
    pub fn kill(&self) {
        self.on_commit(|shared| {
            shared.interrupt(Flag::Killed);
            shared.abandon();
        });
    }

    /// Waits until the transactor has ended for good, and says why. A restart is not an end.
    ///
    /// By then its stop hook has run, it has been dropped, and its names are free. For a mailbox
    /// without a transactor, the end is the drop of the [`Mailbox`]. Await it outside the block that
    /// calls `stop` or `kill`, since those wait for the commit.
    pub fn ended(&self) -> Ended {
        let mut queue = self.shared.queue.lock();
        let exit = self.shared.status.has(Flag::Ended).then_some(Exit::Normal);
        Ended::new(queue.lifecycle.exit_signal.get_or_insert_with(|| ExitSignal::new(exit)).clone())
    }

    /// Runs `action` when the current block commits, or at once outside a block.
    fn on_commit(&self, action: fn(&Shared<M>)) {
        let shared = self.shared.clone();
        context::with(|log| match log {
            Some(log) => log.on_commit(Box::new(move || action(&shared))),
            None => action(&shared),
        });
    }
}

/// For the code that runs and supervises a transactor.
impl<M: Clone + Send + 'static> Mailbox<M> {
    /// Notes that a transactor owns the mailbox, so that dropping it counts as a kill.
    pub(crate) fn mark_owned(&self) {
        self.shared.status.set(Flag::Owned);
    }

    /// Turns on the tracking of poison messages.
    pub(crate) fn mark_supervised(&self) {
        self.shared.status.set(Flag::Supervised);
    }

    /// Registers the task that an interruption wakes. The task must check `is_interrupted`
    /// afterwards, or it could miss one.
    pub(crate) fn register_task(&self, task: &Waker) {
        let _earlier = self.shared.queue.lock().lifecycle.task.replace(task.clone());
    }

    /// Cuts the current run short, and keeps the mail.
    pub(crate) fn interrupt(&self) {
        self.shared.interrupt(Flag::Interrupted);
    }

    /// Clears the last run's flags before a restart.
    pub(crate) fn reset(&self) {
        self.shared.status.clear(Flag::Interrupted);
        self.shared.queue.lock().was_exhausted = false;
    }

    /// Whether the current run must end, for a restart or for good.
    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.shared.status.has_either(Flag::Interrupted, Flag::Killed)
    }

    pub(crate) fn is_killed(&self) -> bool {
        self.shared.status.has(Flag::Killed)
    }

    /// Whether a `receive` has returned `Closed`. `serve` never does.
    pub(crate) fn has_reported_closed(&self) -> bool {
        let queue = self.shared.queue.lock();
        queue.was_exhausted && queue.read_mode != ReadMode::Served
    }

    /// Whether the mailbox is closed and has nothing left to receive.
    pub(crate) fn is_drained(&self) -> bool {
        let mut queue = self.shared.queue.lock();
        queue.len() == 0 && queue.is_exhausted(None)
    }

    /// Rejects all mail, queued and future, before the transactor's end is announced.
    pub(crate) fn abandon(&self) {
        self.shared.abandon();
    }

    /// Counts a crash against the messages that may have caused it, and removes those that have
    /// caused `limit` of them.
    pub(crate) fn record_crash(&self, crash: &Error, limit: u32) {
        self.shared.record_crash(crash, limit);
    }

    /// Announces that the transactor has ended for good.
    pub(crate) fn end(&self, exit: Exit) {
        self.shared.end(exit);
    }
}
