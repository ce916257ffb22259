//! The lamps on the shelf.

use transactors::{Error, Result, transactor};

#[derive(Clone)]
pub struct Stock {
    left: u64,
}

#[transactor]
impl Stock {
    pub fn new(left: u64) -> Self {
        Self { left }
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    pub fn take(&mut self) -> Result<()> {
        self.left = self.left.checked_sub(1).ok_or_else(|| Error::abort("sold out"))?;
        Ok(())
    }

    pub fn put_back(&mut self) {
        self.left += 1;
    }
}
