use serde::{Deserialize, Serialize};
use transactors::transactor;

#[derive(Clone, Serialize, Deserialize)]
pub struct Account(i64);

#[transactor(stored = "account")]
impl Account {
    pub fn balance(&self) -> i64 {
        self.0
    }
}

fn main() {}
