//! Generated code under strict lints. It is an example because `missing_docs` skips tests.
#![deny(missing_docs, missing_debug_implementations, rust_2018_idioms, unused)]
#![deny(unreachable_pub, unused_qualifications, unused_results, trivial_casts)]
#![deny(clippy::pedantic, clippy::nursery)]

use std::time::Duration;

use transactors::{Context, Result, transactor};

/// A public state.
#[derive(Clone, Debug)]
pub struct Account(i64);

#[transactor]
impl Account {
    /// At most [`Self::LIMIT`], which the handle does not have.
    #[must_use]
    pub const fn balance(&self) -> i64 {
        self.0
    }

    /// Its name is one that clippy has an opinion on.
    #[must_use]
    pub const fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// A lint that the user has settled stays settled.
    #[mail]
    #[expect(clippy::too_many_arguments, clippy::many_single_char_names)]
    pub fn add_all(&mut self, a: u8, b: u8, c: u8, d: u8, e: u8, f: u8, g: u8, _unused: u8) {
        self.0 += i64::from(a + b + c + d + e + f + g);
    }

    /// Takes its context and a borrow.
    ///
    /// # Errors
    ///
    /// Those of a timer.
    pub async fn close_after(&self, cx: &Context<Self>, delay: &Duration) -> Result<()> {
        cx.me().timer("close").after(*delay).close(false).await
    }

    /// The most that it holds.
    pub const LIMIT: i64 = 100;

    #[mail]
    const fn close(&mut self, _is_urgent: bool) {
        self.0 = 0;
    }
}

#[derive(Clone)]
struct Private<T>(T);

#[transactor]
impl<T: Clone + Send + Sync + 'static> Private<T> {
    #[mail]
    pub(crate) const fn swap(&mut self, other: T) -> T {
        std::mem::replace(&mut self.0, other)
    }
}

fn main() {
    drop(PrivateRef::new(Private(0)).swap(1));
}
