//! The transactor that most tests use.

use serde::{Deserialize, Serialize};
use transactors::{Context, Error, Result, Store, atomic, transactor, wait_until};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    balance: i64,
    notes: Vec<i64>,
}

#[transactor(stored = "account")]
impl Account {
    pub fn balance(&self) -> i64 {
        self.balance
    }

    pub fn notes(&self) -> Vec<i64> {
        self.notes.clone()
    }

    #[mail]
    pub fn deposit(&mut self, amount: i64) -> i64 {
        self.balance += amount;
        self.balance
    }

    #[mail]
    pub fn withdraw(&mut self, amount: i64) -> Result<()> {
        self.balance -= amount;
        if self.balance < 0 { Err(Error::abort("lack of funds")) } else { Ok(()) }
    }

    /// Waits for the funds.
    #[mail]
    pub async fn pay(&mut self, to: AccountRef, amount: i64) -> Result<()> {
        wait_until(self.balance >= amount).await?;
        self.balance -= amount;
        to.deposit(amount).await.map(drop)
    }

    #[mail]
    pub fn note(&mut self, number: i64) {
        self.notes.push(number);
    }

    /// Keeps only the last, so that the state stays small.
    #[mail]
    pub fn count_on(&mut self, number: i64) -> Result<()> {
        self.balance += 1;
        if self.balance == number { Ok(()) } else { Err(Error::abort("out of order")) }
    }

    #[mail]
    pub fn crash(&mut self) {
        self.balance = -1;
        std::panic::resume_unwind(Box::new("crashed on purpose"));
    }

    #[mail]
    pub fn close(&self, cx: &Context<Self>) {
        cx.remove();
    }

    pub async fn reaches(&self, balance: i64) -> Result<i64> {
        wait_until(self.balance >= balance).await.map(|()| self.balance)
    }

    pub async fn has_notes(&self, count: usize) -> Result<Vec<i64>> {
        wait_until(self.notes.len() >= count).await.map(|()| self.notes.clone())
    }
}

/// With their states in memory, so that a block on them runs to its end in one poll.
pub async fn accounts<const N: usize>(store: &Store) -> [AccountRef; N] {
    let accounts = std::array::from_fn(|key| store.get::<Account>(key));
    for account in &accounts {
        account.balance().await.unwrap();
    }
    accounts
}

pub async fn balances<const N: usize>(store: &Store) -> [i64; N] {
    let read = atomic(|| async {
        let mut balances = [0; N];
        for (key, balance) in balances.iter_mut().enumerate() {
            *balance = store.get::<Account>(key).balance().await?;
        }
        Ok(balances)
    });
    read.await.unwrap()
}
