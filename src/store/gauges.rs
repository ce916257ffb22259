//! Keeping the gauges of a store's backlogs up to date, while a recorder is installed.

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::core::Core;
use super::front::OpenStore;
use super::status::{Backlog, BacklogKind, backlogs};
use crate::util::background::BackgroundTask;
use crate::util::{metric, timer};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// A pause is so many times as long as the count before it, which so takes 2% of the time at most.
const PAUSE_FACTOR: u32 = 50;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(super) struct Gauges {
    core: Arc<Core>,
    /// The backlogs that are to be set to zero, unless the next count finds them.
    known: BTreeSet<(BacklogKind, String)>,
}

impl Gauges {
    pub(super) fn new(store: &OpenStore) -> Self {
        let kinds = [BacklogKind::Mail, BacklogKind::Timers, BacklogKind::DeadLetters];
        let known = store.types.iter().flat_map(|of| kinds.map(|kind| (kind, of.name.to_string())));
        Self { core: store.core.clone(), known: known.collect() }
    }

    fn set(&mut self, backlogs: Vec<Backlog>) {
        let (now, earlier) =
            (SystemTime::from(self.core.clock.now()), std::mem::take(&mut self.known));
        for Backlog { kind, name, size, oldest } in backlogs {
            metric::set_backlog(
                kind.name(),
                &name,
                size,
                now.duration_since(oldest).unwrap_or_default(),
            );
            self.known.insert((kind, name));
        }
        for (kind, name) in earlier.difference(&self.known) {
            metric::set_backlog(kind.name(), name, 0, Duration::ZERO);
        }
    }
}

impl BackgroundTask for Gauges {
    async fn run(&mut self) {
        let (core, mut pause) = (self.core.clone(), SHORTEST_PAUSE);
        let work = async {
            loop {
                // On the system's clock, or a paused one could never run ahead undisturbed.
                timer::within(pause, pending::<()>()).await;
                let began = Instant::now();
                if metric::is_recorded()
                    && let Ok(backlogs) = backlogs(&core).await
                {
                    self.set(backlogs);
                    pause = (began.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                }
            }
        };
        core.while_open(work).await;
    }
}
