//! Served accounts in a supervision tree, found by name, that crash and are killed and replaced.

use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;
use transactors::registry::{lookup, register};
use transactors::{
    Addr, DeadLetters, Error, Exit, Mailbox, Options, Reply, Result, Strategy, Supervisor, TVar,
    Transactor, atomic, retry,
};

use crate::crew::{Crew, Refused, Tally, dawdle, leak, risky, tireless};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const OPENING: i64 = 100;

#[derive(Clone)]
enum Request {
    Add(i64, Reply<()>),
    Balance(Reply<i64>),
    /// One-way, so a kill turns it into a dead letter.
    Note,
}

/// What outlives an account's transactors.
#[derive(Default)]
struct Account {
    change: TVar<i64>,
    expected_change: Tally,
    notes: TVar<i64>,
    crash: Notify,
}

impl Transactor for &'static Account {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        let account = *self;
        tokio::select! {
            served = mailbox.serve(|request| account.handle(request)) => served,
            // Unlike `panic!`, it prints nothing.
            () = account.crash.notified() => std::panic::resume_unwind(Box::new("crash")),
        }
    }
}

impl Account {
    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Add(amount, reply) => {
                self.change.update(|change| *change += amount).await;
                dawdle().await;
                if OPENING + self.change.get().await < 0 {
                    return Err(Error::abort(Refused));
                }
                reply.send(());
            }
            Request::Balance(reply) => reply.send(OPENING + self.change.get().await),
            Request::Note => self.notes.update(|notes| *notes += 1).await,
        }
        Ok(())
    }
}

pub struct Bank {
    root: Supervisor,
    branches: [Supervisor; 3],
    accounts: [Account; NAMES.len()],
    /// Those sent, less those that came back as dead letters.
    notes: Tally,
    letters: DeadLetters,
}

pub async fn start(crew: &mut Crew) -> Result<&'static Bank> {
    let root = Supervisor::new(Strategy::OneForOne);
    let branches = [Strategy::OneForOne, Strategy::OneForAll, Strategy::RestForOne]
        .map(|strategy| root.nest(Options::new(), strategy).unwrap());
    let (accounts, notes) = Default::default();
    let bank =
        leak(Bank { root, branches, accounts, notes, letters: DeadLetters::subscribe(1024) });
    for id in 0..NAMES.len() {
        bank.open(id).await?;
    }
    crew.hire("transfer", 4, |_| bank.transfer());
    crew.hire("audit", 1, |_| across_kills(|| bank.audit()));
    crew.hire("note", 1, |_| across_kills(|| bank.note(any_account())));
    crew.hire("crash", 1, move |_| async move {
        sleep(Duration::from_millis(2)).await;
        bank.accounts[any_account()].crash.notify_one();
        Ok(Some(()))
    });
    crew.hire("kill", 1, |_| bank.replace(any_account()));
    Ok(bank)
}

fn any_account() -> usize {
    fastrand::usize(..NAMES.len())
}

/// Waits while the account is being replaced.
async fn find(id: usize) -> Result<Addr<Request>> {
    match lookup(NAMES[id]).await? {
        Some(addr) => Ok(addr),
        None => retry().await,
    }
}

/// A crash never shows, but a kill does.
async fn across_kills<F: Future<Output = Result<()>>>(block: impl Fn() -> F) -> Result<Option<()>> {
    match risky(block).await {
        Err(Error::Closed) => Ok(None),
        result => result,
    }
}

impl Bank {
    async fn open(&'static self, id: usize) -> Result<()> {
        let (branch, account) = (&self.branches[id % 3], &self.accounts[id]);
        let options = tireless().name(NAMES[id]).bounded(8);
        let open = || async {
            register(NAMES[id], &branch.spawn(options.clone(), move || account)?).await
        };
        atomic(open).await
    }

    async fn replace(&'static self, id: usize) -> Result<Option<()>> {
        sleep(Duration::from_millis(20)).await;
        let addr = find(id).await?;
        if fastrand::u8(..4) == 0 {
            addr.stop()
        } else {
            addr.kill()
        }
        addr.ended().await;
        self.read_letters();
        self.open(id).await.map(Some)
    }

    async fn transfer(&'static self) -> Result<Option<()>> {
        let (from, to, amount) = (any_account(), any_account(), fastrand::i64(1..60));
        across_kills(|| async {
            self.note(from).await?;
            for (id, amount) in [(to, amount), (from, -amount)] {
                find(id).await?.ask(|reply| Request::Add(amount, reply)).await?;
                self.accounts[id].expected_change.add(amount);
            }
            Ok(())
        })
        .await
    }

    async fn audit(&self) -> Result<()> {
        let mut total = 0;
        for id in 0..NAMES.len() {
            total += find(id).await?.ask(Request::Balance).await?;
        }
        assert_eq!(total, OPENING * NAMES.len() as i64, "an attempt saw half a transfer");
        Ok(())
    }

    async fn note(&'static self, id: usize) -> Result<()> {
        find(id).await?.send(Request::Note).await?;
        self.notes.add(1);
        Ok(())
    }

    fn read_letters(&'static self) {
        for letter in self.letters.receiver().try_iter() {
            let is_note = matches!(letter.message(), Some(Request::Note));
            assert!(is_note && matches!(letter.cause(), Error::Closed), "{letter}");
            self.notes.add(-1);
        }
    }

    pub async fn check(&'static self) -> Result<()> {
        atomic(|| self.audit()).await?;
        self.root.stop();
        assert!(matches!(self.root.ended().await, Exit::Normal));
        for account in &self.accounts {
            assert_eq!(account.change.load(), account.expected_change.total());
        }
        self.read_letters();
        assert_eq!(self.letters.overflow(), 0);
        let handled: i64 = self.accounts.iter().map(|account| account.notes.load()).sum();
        assert_eq!(handled, self.notes.total(), "each note is handled once or is a dead letter");
        Ok(())
    }
}
