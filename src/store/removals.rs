//! One variable for all of a transactor's mail, which counts how often that has been removed.
//!
//! Letters are not cached, and a removal cannot write to every timer, since those need not be in
//! memory. So a block that handles a letter, or uses a timer, reads this count. The variable is
//! invalidated when another process removes the transactor, or handles any of its letters.

use std::future::ready;
use std::sync::Arc;

use super::address::Address;
use super::core::{Core, Fetched, Pool, RowVar, note};
use crate::Result;
use crate::backend::format::{MAIL, MAIL_BY_RECIPIENT, TIMERS_BY_OWNER};
use crate::table::{Range, Write};

pub(super) async fn removals(core: &Arc<Core>, of: &Address) -> Result<RowVar<u64>> {
    let entry = core.entry(Pool::Other, &of.key_in(&MAIL));
    core.load(&entry, || ready(Ok(Fetched::new("stored mail", 0, 0)))).await
}

/// Tells other processes that the letters which they have fetched may be gone.
pub(super) fn touch(of: &Address) -> Write {
    Write::Touch(of.key_in(&MAIL))
}

/// Removes a transactor's mail and timers, in the current block.
pub(super) async fn remove_all(core: &Arc<Core>, of: &Address) -> Result<()> {
    removals(core, of).await?.update(|count| *count += 1).await;
    for index in [&MAIL_BY_RECIPIENT, &TIMERS_BY_OWNER] {
        note(Write::DeleteRange(Range::all(index, of.values()).into()));
    }
    note(touch(of));
    Ok(())
}
