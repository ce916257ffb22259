//! The supervisor: a transactor that restarts others, and the handle to it.

use std::convert::Infallible;
use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use tokio::sync::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::child::{Event, Supervised};
use super::children::{Children, Strategy};
use crate::util::sync::Arc;
use crate::{Addr, Ended, Error, Exit, Mailbox, Options, Result, Transactor, on_commit};

/// Restarts transactors that crash. Cloning it gives another handle to it.
///
/// A restart makes a new value with the child's factory, and keeps its address and its mail. The
/// block that it was in is rolled back, so what it had received is put back, and a block that was
/// asking it runs again. State in `TVar`s that the factory holds survives. A message that it had
/// received outside any block is gone.
///
/// When a child passes its [restart limit](Options::restart_limit), the supervisor fails with
/// [`Error::Escalated`]. A [nested](Self::nest) one is then restarted with all its children. At the
/// root, the whole tree ends.
///
/// A supervisor keeps its children alive, and they keep it alive: dropping the handle stops nothing.
///
/// ```
/// use transactors::{Exit, Mailbox, Options, Reply, Result, Strategy, Supervisor, Transactor, atomic};
///
/// struct Divider;
///
/// impl Transactor for Divider {
///     type Message = (u32, Reply<u32>);
///
///     async fn act(&mut self, mailbox: &Mailbox<Self::Message>) -> Result<()> {
///         loop {
///             atomic(|| async {
///                 let (divisor, reply) = mailbox.receive().await?;
///                 Ok(reply.send(100 / divisor))
///             }).await?;
///         }
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<()> {
/// let supervisor = Supervisor::new(Strategy::OneForOne);
/// let divider = supervisor.spawn(Options::new().poison_limit(1), || Divider)?;
/// assert!(divider.ask(|reply| (0, reply)).await.is_err());
/// assert_eq!(divider.ask(|reply| (4, reply)).await?, 25);
///
/// supervisor.stop();
/// assert!(matches!(supervisor.ended().await, Exit::Normal));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Supervisor {
    /// Carries no mail. It lets a supervisor be stopped, killed and awaited like any transactor.
    addr: Addr<Infallible>,
    /// Sends new children to the supervisor.
    sender: UnboundedSender<Event>,
}

impl Supervisor {
    /// Starts the root of a tree, with no children yet. Inside a block, it starts on commit.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn new(strategy: Strategy) -> Self {
        let (actor, sender) = SupervisorActor::new(strategy);
        Self { addr: Options::new().name("root supervisor").spawn(actor), sender }
    }

    /// Adds a child that `factory` makes anew for each run. Inside a block, it starts on commit.
    ///
    /// # Errors
    ///
    /// [`Error::Closed`] if the supervisor has been stopped or has ended.
    pub fn spawn<T: Transactor>(
        &self,
        options: Options,
        factory: impl Fn() -> T + Send + Sync + 'static,
    ) -> Result<Addr<T::Message>> {
        if !self.addr.is_open() {
            return Err(Error::Closed);
        }
        let (addr, mailbox) = options.open();
        let Self { addr: supervisor, sender } = self.clone();
        let mailbox = Arc::new(mailbox);
        let child = Supervised::new(mailbox.clone(), options.policy, move || {
            let _kept_alive = &supervisor;
            factory()
        });
        on_commit(move || {
            // A send that races the end of the supervisor may succeed, and never be received.
            if sender.send(Event::Adopt(Box::new(child))).is_err() || sender.is_closed() {
                mailbox.end(Exit::Killed);
            }
        });
        Ok(addr)
    }

    /// Adds a child that is a supervisor itself. `options` say how this one restarts it.
    ///
    /// The new supervisor counts as started once all children added to it so far have started. So
    /// on the first start, a later sibling may get ahead of children that are still being added to
    /// it.
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn).
    pub fn nest(&self, mut options: Options, strategy: Strategy) -> Result<Self> {
        let (actor, sender) = SupervisorActor::new(strategy);
        options.policy.is_supervisor = true;
        let addr = self.spawn(options, move || actor.clone())?;
        Ok(Self { addr, sender })
    }

    /// [Stops](Addr::stop) the children one at a time, last first, and then ends. One that outlasts
    /// its [grace](Options::grace) is killed. Inside a block, it takes effect on commit.
    pub fn stop(&self) {
        self.addr.stop();
    }

    /// [Kills](Addr::kill) the children one at a time, last first, and then ends. Inside a block,
    /// it takes effect on commit.
    pub fn kill(&self) {
        self.addr.kill();
    }

    /// Waits until the supervisor and all its children have ended for good, and says why it did.
    ///
    /// As for [`Addr::ended`], await it outside the block that calls `stop` or `kill`.
    pub fn ended(&self) -> Ended {
        self.addr.ended()
    }
}

impl fmt::Debug for Supervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Supervisor").field(&self.addr).finish()
    }
}

/// The transactor behind a [`Supervisor`]. Its runs share the children, and never overlap, so the
/// lock is never contended.
#[derive(Clone)]
struct SupervisorActor(Arc<Mutex<Children>>);

impl SupervisorActor {
    fn new(strategy: Strategy) -> (Self, UnboundedSender<Event>) {
        let children = Children::new(strategy);
        let sender = children.sender.clone();
        (Self(Arc::new(Mutex::new(children))), sender)
    }

    /// Supervises until `is_done`, or until the supervisor has been stopped and has no child left.
    async fn supervise(
        &self,
        mailbox: &Mailbox<Infallible>,
        is_done: fn(&Children) -> bool,
    ) -> Result<()> {
        let mut children = self.0.lock().await;
        let mut closed = pin!(mailbox.receive());
        let mut is_stopping = false;
        poll_fn(|cx| {
            is_stopping = is_stopping || closed.as_mut().poll(cx).is_ready();
            if mailbox.is_killed() {
                return Poll::Ready(Ok(()));
            }
            children.poll_supervise(
                is_stopping,
                if is_stopping { Children::is_empty } else { is_done },
                cx,
            )
        })
        .await
    }
}

impl Transactor for SupervisorActor {
    type Message = Infallible;

    async fn on_start(&mut self, mailbox: &Mailbox<Infallible>) -> Result<()> {
        self.0.lock().await.reset();
        self.supervise(mailbox, Children::has_all_started).await
    }

    async fn act(&mut self, mailbox: &Mailbox<Infallible>) -> Result<()> {
        self.supervise(mailbox, |_| false).await
    }

    async fn on_stop(&mut self, _: &Exit) -> Result<()> {
        let mut children = self.0.lock().await;
        poll_fn(|cx| children.poll_halt(cx)).await;
        Ok(())
    }
}
