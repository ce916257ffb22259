#![deny(deprecated)]

use std::rc::Rc;
use std::sync::Arc;

use transactors::{Context, transactor};

macro_rules! getter {
    ($name:ident) => {
        pub fn $name(&self) -> i64 {
            self.0
        }
    };
}

#[derive(Clone)]
pub struct Account(i64);

#[transactor]
impl Account {
    #[mail]
    pub fn shared(self: &Arc<Self>) {} // wrong

    pub fn twice(self: &&Self) {} // wrong

    pub fn forever(&'static self) {} // wrong

    pub fn named<'a>(&'a self) {} // wrong

    pub fn context(&self, _: &mut Context<Self>) {} // wrong

    #[mail]
    pub fn diverge(&self) -> ! { panic!() } // wrong

    pub unsafe fn risky(&self) {} // wrong

    #[target_feature(enable = "aes")] // wrong
    pub fn fast(&self) {}

    pub fn conditional(&self, #[cfg(true)] _: &mut u8, #[cfg(false)] _: &mut u8) {} // wrong

    #[mail]
    pub async fn local(&self) { // wrong
        let local = Rc::new(());
        std::future::ready(()).await;
        drop(local);
    }

    #[mail]
    pub fn take(&self, _: Rc<u8>) -> u8 { 0 } // wrong

    getter!(balance); // wrong
}

fn main() {}
