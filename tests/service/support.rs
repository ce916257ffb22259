//! A transactor that can be made to wait, fail and crash, and that writes down what happens to it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Builder;
use tokio::sync::{Notify, Semaphore};
use transactors::{
    Addr, DeadLetter, DeadLetters, Error, Exit, Mailbox, Options, Reply, Result, Supervisor, TVar,
    Transactor, atomic, on_commit,
};

pub const SECOND: Duration = Duration::from_secs(1);

/// Runs a test on one thread and a paused clock, on which a hang fails at once.
pub fn paused(test: impl Future<Output = Result<()>>) {
    run(Builder::new_current_thread().start_paused(true), 86_400 * SECOND, test);
}

/// Runs a test on real threads and real time.
pub fn threaded(test: impl Future<Output = Result<()>>) {
    run(Builder::new_multi_thread().worker_threads(3), 120 * SECOND, test);
}

fn run(builder: &mut Builder, hang: Duration, test: impl Future<Output = Result<()>>) {
    let runtime = builder.enable_time().build().unwrap();
    let limited = async { tokio::time::timeout(hang, test).await };
    runtime.block_on(limited).expect("the test hangs").unwrap();
}

/// Returns once every other task is waiting. Needs the paused clock.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Runs `work` in a block that is then rolled back.
pub async fn rolled_back<F: Future<Output = Result<()>>>(work: impl Fn() -> F) {
    let block = atomic(|| async {
        work().await?;
        Err::<(), _>(Error::abort("rolled back"))
    });
    assert_eq!(block.await.unwrap_err().to_string(), "rolled back");
}

/// The letters so far for the transactor of this name. Other tests' letters are passed over.
pub fn letters_for(name: &str, letters: &DeadLetters) -> Vec<DeadLetter> {
    assert_eq!(letters.overflow(), 0);
    letters.receiver().try_iter().filter(|letter| letter.recipient() == Some(name)).collect()
}

pub fn subscribe() -> DeadLetters {
    DeadLetters::subscribe(20_000)
}

#[derive(Clone, Default)]
pub struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    pub fn note(&self, entry: impl Into<String>) {
        self.0.lock().push(entry.into());
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}

/// Holds up whoever comes to it, until it is opened.
#[derive(Clone)]
pub struct Gate {
    open: Arc<Semaphore>,
    arrival: Arc<Notify>,
}

impl Gate {
    pub fn new() -> Self {
        Self { open: Arc::new(Semaphore::new(0)), arrival: Arc::default() }
    }

    pub async fn pass(&self) {
        self.arrival.notify_one();
        self.open.acquire().await.unwrap_err();
    }

    pub async fn reached(&self) {
        self.arrival.notified().await;
    }

    pub fn open(&self) {
        self.open.close();
    }
}

#[derive(Clone)]
pub enum Request {
    Push(u32),
    /// Pushes, waits at the gate, and answers with everything pushed.
    Slow(u32, Gate, Reply<Vec<u32>>),
    Read(Reply<Vec<u32>>),
    Refuse(u32),
    /// Pushes, and panics after the commit.
    Backfire(u32),
}

#[derive(Clone)]
pub struct Worker {
    pub name: &'static str,
    pub pushed: TVar<Vec<u32>>,
    pub journal: Journal,
    /// Where its start hook waits.
    pub start_gate: Option<Gate>,
    crash: Arc<Notify>,
}

impl Worker {
    pub fn new(name: &'static str, journal: &Journal) -> Self {
        let (pushed, crash) = Default::default();
        Self { name, pushed, journal: journal.clone(), start_gate: None, crash }
    }

    pub fn named(name: &'static str) -> Self {
        Self::new(name, &Journal::default())
    }

    pub fn spawn(&self) -> Addr<Request> {
        Options::new().name(self.name).spawn(self.clone())
    }

    pub fn spawn_under(&self, supervisor: &Supervisor, options: Options) -> Addr<Request> {
        let worker = self.clone();
        supervisor.spawn(options.name(self.name), move || worker.clone()).unwrap()
    }

    /// Makes `act` fail, wherever its handler is.
    pub fn crash(&self) {
        self.crash.notify_one();
    }

    async fn push(&self, number: u32) {
        self.pushed.update(|pushed| pushed.push(number)).await;
    }

    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Push(number) => self.push(number).await,
            Request::Slow(number, gate, reply) => {
                self.push(number).await;
                gate.pass().await;
                reply.send(self.pushed.get().await);
            }
            Request::Read(reply) => reply.send(self.pushed.get().await),
            Request::Refuse(number) => return Err(Error::abort(format!("refused {number}"))),
            Request::Backfire(number) => {
                self.push(number).await;
                on_commit(|| panic!("backfired"));
            }
        }
        Ok(())
    }
}

impl Transactor for Worker {
    type Message = Request;

    async fn on_start(&mut self, _: &Mailbox<Request>) -> Result<()> {
        if let Some(gate) = &self.start_gate {
            gate.pass().await;
        }
        self.journal.note(format!("{} started", self.name));
        Ok(())
    }

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        tokio::select! {
            biased;
            () = self.crash.notified() => Err(Error::abort("crash")),
            served = mailbox.serve(|request| self.handle(request)) => served,
        }
    }

    async fn on_stop(&mut self, exit: &Exit) -> Result<()> {
        // Lets any hook that wrongly runs beside this one get ahead.
        tokio::task::yield_now().await;
        self.journal.note(format!("{} {exit}", self.name));
        Ok(())
    }
}

/// A transactor whose `act` is a closure's future.
pub struct Acting<F>(pub F);

impl<F, G> Transactor for Acting<F>
where
    F: FnMut() -> G + Send + 'static,
    G: Future<Output = Result<()>> + Send,
{
    type Message = u32;

    async fn act(&mut self, _: &Mailbox<u32>) -> Result<()> {
        self.0().await
    }
}

/// Asks in a task of its own, inside a block or not.
pub fn ask_slowly(
    addr: &Addr<Request>,
    number: u32,
    gate: &Gate,
    in_block: bool,
) -> tokio::task::JoinHandle<Result<Vec<u32>>> {
    let (addr, gate) = (addr.clone(), gate.clone());
    tokio::spawn(async move {
        let ask = || addr.ask(|reply| Request::Slow(number, gate.clone(), reply));
        if in_block { atomic(ask).await } else { ask().await }
    })
}

macro_rules! assert_is {
    ($value:expr, $pattern:pat $(if $guard:expr)?) => {
        match $value {
            $pattern $(if $guard)? => {}
            other => panic!("{other:?} is not {}", stringify!($pattern $(if $guard)?)),
        }
    };
}

pub(crate) use assert_is;
