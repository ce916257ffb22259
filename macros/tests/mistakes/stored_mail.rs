use std::rc::Rc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use transactors::transactor;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account(i64);

#[transactor(stored = "account")]
impl Account {
    #[mail]
    pub fn stamp(&self, _: Instant) {} // wrong

    #[mail]
    pub fn check(&self) -> Result<(), String> { Ok(()) } // wrong

    #[mail]
    pub fn give(&self) -> Rc<u8> { Rc::new(0) } // wrong

    #[mail]
    pub async fn local(&self) { // wrong
        let local = Rc::new(());
        std::future::ready(()).await;
        drop(local);
    }
}

fn main() {}
