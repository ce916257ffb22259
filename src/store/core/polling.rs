//! Looking for rows that other programs insert, of which no database tells.

use std::time::Duration;

use super::Core;
use crate::Result;

const PERIOD: Duration = Duration::from_millis(250);

impl Core {
    /// Repeats `look` until the store closes. `what` names the rows in a warning.
    pub(in crate::store) async fn keep_polling<F>(&self, what: &str, look: impl Fn() -> F)
    where
        F: Future<Output = Result<()>>,
    {
        let mut was_failing = false;
        let work = async {
            loop {
                self.clock.sleep(PERIOD).await;
                let failure = look().await.err().filter(|error| !error.is_outage());
                if let Some(error) = failure.as_ref().filter(|_| !was_failing) {
                    tracing::warn!(%error, "{what} has to wait");
                }
                was_failing = failure.is_some();
            }
        };
        self.while_open(work).await;
    }
}
