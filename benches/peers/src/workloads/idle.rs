//! The resident memory of served transactors that have answered once and now wait for mail.

use crate::bank::{Account, OPENING_BALANCE, Request};
use crate::measure::Flavor;

/// Bytes for each: its task, its mailbox, its one variable and the address that keeps it alive.
/// Only a fresh process gives a true figure, as freed memory would be used again unseen.
pub fn bytes_each(transactors: u64) -> f64 {
    Flavor::CurrentThread.run(async move {
        let before = resident_bytes();
        let mut accounts = Vec::with_capacity(transactors as usize);
        for _ in 0..transactors {
            accounts.push(Account::spawn());
        }
        for account in &accounts {
            let balance = account.ask(Request::Balance).await.expect("an answer");
            assert_eq!(balance, OPENING_BALANCE);
        }
        (resident_bytes() - before) / transactors as f64
    })
}

fn resident_bytes() -> f64 {
    memory_stats::memory_stats().expect("the system reports memory use").physical_mem as f64
}
