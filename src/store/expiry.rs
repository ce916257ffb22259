//! Deleting rows as they expire. No cache has to hear of that, since an expired row counts as none.

use std::sync::Arc;
use std::time::Duration;

use super::core::{Core, Schedule};
use crate::table::{Index, Range, Write};
use crate::util::background::BackgroundTask;

/// Between two deletions, unless there is much to delete.
const PAUSE: Duration = Duration::from_secs(1);

/// The index is ordered by the time of expiry alone.
pub(super) struct Expiry(pub(super) Arc<Core>, pub(super) &'static Index);

impl BackgroundTask for Expiry {
    async fn run(&mut self) {
        let (core, index) = (&self.0, self.1);
        let mut schedule = Schedule::new(core.clone(), index, Vec::new());
        let work = async {
            loop {
                let expired = schedule.next_due().await;
                let [first, last] = [0, expired.len() - 1].map(|at| expired[at].to_vec());
                let range = Range { index, fixed: Vec::new(), first, last };
                while core.write(|| [Write::DeleteRange(range.clone().into())]).await.is_err() {
                    core.clock.sleep(PAUSE).await;
                }
                if !schedule.is_behind() {
                    core.clock.sleep(PAUSE).await;
                }
            }
        };
        core.while_open(work).await;
    }
}
