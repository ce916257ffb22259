use serde::{Deserialize, Serialize};
use transactors::transactor;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account(i64);

#[transactor(stored = "account", version = 0)]
impl Account {
    pub fn balance(&self) -> i64 {
        self.0
    }
}

fn main() {}
