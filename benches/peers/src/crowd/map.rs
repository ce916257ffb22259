//! A bank whose transfer reads both balances, yields, and writes both.

use futures::FutureExt;
use tokio::task::{unconstrained, yield_now};
use transactors::{TMap, atomic};

use crate::workloads::bank::{Bank, OPENING_BALANCE, Transfer};

/// Each account is a key.
pub struct Keys(TMap<usize, i64>);

impl Bank for Keys {
    fn open(accounts: usize) -> Self {
        let map = TMap::new();
        for account in 0..accounts {
            let inserted = unconstrained(map.insert(account, OPENING_BALANCE)).now_or_never();
            inserted.expect("nobody else has the map yet").expect("the insert commits");
        }
        Self(map)
    }

    async fn transfer(&self, Transfer { from, to, amount }: Transfer) -> bool {
        let block = || async {
            let payer = self.0.get(&from).await?.expect("an account");
            let payee = self.0.get(&to).await?.expect("an account");
            yield_now().await;
            if payer >= amount {
                self.0.insert(from, payer - amount).await?;
                self.0.insert(to, payee + amount).await?;
            }
            Ok(payer >= amount)
        };
        atomic(block).await.expect("the transfer commits")
    }

    async fn balance(&self, account: usize) -> i64 {
        self.0.get(&account).await.expect("the read commits").expect("an account")
    }
}
