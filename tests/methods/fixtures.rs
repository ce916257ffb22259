//! The transactors that most topics use.

use crate::support::*;

#[derive(Clone)]
pub struct Account {
    pub balance: i64,
}

pub fn account(balance: i64) -> &'static AccountRef {
    leak(AccountRef::new(Account { balance }))
}

#[transactor]
impl Account {
    pub fn balance(&self) -> i64 {
        self.balance
    }

    #[mail]
    pub fn deposit(&mut self, amount: i64) {
        self.balance += amount;
    }

    /// Fails only after it has changed the state.
    #[mail]
    pub fn withdraw(&mut self, amount: i64) -> Result<()> {
        self.balance -= amount;
        refuse_if(self.balance < 0)
    }

    #[mail]
    pub fn explode(&mut self, amount: i64) {
        self.balance += amount;
        std::panic::resume_unwind(Box::new("boom"))
    }

    #[mail]
    pub async fn take(&mut self, amount: i64) -> Result<()> {
        wait_until(self.balance >= amount).await?;
        self.balance -= amount;
        Ok(())
    }

    pub async fn pay(&mut self, to: &AccountRef, amount: i64) -> Result<()> {
        self.take(amount).await?;
        to.deposit(amount).await
    }

    /// Adds `amount`, and then runs `job`.
    #[mail]
    pub async fn write(&mut self, amount: i64, job: Job) -> Result<()> {
        self.balance += amount;
        job.run().await
    }

    /// Runs `job`, and returns the balance.
    pub async fn read(&self, job: Job) -> Result<i64> {
        job.run().await?;
        Ok(self.balance)
    }
}

pub async fn balance(account: &AccountRef) -> i64 {
    account.balance().await.unwrap()
}

pub fn passing(gate: Gate) -> Job {
    job(move || async move { Ok(gate.pass().await) })
}

pub fn yielding() -> Job {
    job(|| async { Ok(yield_now().await) })
}

/// Writes down what it is told, once that has committed.
#[derive(Clone)]
pub struct Diary {
    entries: &'static Log<u32>,
    open: bool,
    _alive: std::sync::Arc<()>,
}

pub struct Watched {
    pub entries: &'static Log<u32>,
    alive: std::sync::Weak<()>,
}

impl Watched {
    pub fn is_alive(&self) -> bool {
        self.alive.strong_count() > 0
    }
}

pub fn diary() -> (DiaryRef, Watched) {
    let (entries, alive) = (log(), std::sync::Arc::new(()));
    let watched = Watched { entries, alive: std::sync::Arc::downgrade(&alive) };
    (DiaryRef::new(Diary { entries, open: false, _alive: alive }), watched)
}

#[transactor]
impl Diary {
    #[mail]
    pub fn note(&mut self, entry: u32) {
        let entries = self.entries;
        on_commit(move || entries.push(entry));
    }

    #[mail]
    pub fn open(&mut self) {
        self.open = true;
    }

    #[mail]
    pub async fn note_once_open(&mut self, entry: u32) -> Result<()> {
        wait_until(self.open).await?;
        Ok(self.note(entry))
    }

    #[mail]
    pub async fn note_after(&mut self, entry: u32, job: Job) -> Result<()> {
        job.run().await?;
        Ok(self.note(entry))
    }

    #[mail]
    pub async fn count_down(&mut self, cx: &Context<Self>, from: u32) -> Result<()> {
        self.note(from);
        if from > 0 { cx.me().mail().count_down(from - 1).await } else { Ok(()) }
    }
}

pub fn dead_letters() -> DeadLetters {
    DeadLetters::subscribe(10_000)
}

/// Other tests have dead letters too, so each picks out its own by their arguments.
pub fn letters_with<A: PartialEq + 'static>(from: &DeadLetters, arguments: A) -> Vec<DeadLetter> {
    from.receiver().try_iter().filter(|letter| letter.message() == Some(&arguments)).collect()
}

pub fn tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}
