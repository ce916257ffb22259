//! The task that finds out who has mail or a timer that is due, and gives each a round.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, join, select};
use futures::stream::{self, BoxStream, select_all};
use futures::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;

use super::round::{Bell, Office, Round};
use crate::backend::{FIRST_TURN, Turn};
use crate::change::{Address, Id, Time};
use crate::chore::Chore;
use crate::store::core::Core;
use crate::store::once;

const PAGE: usize = 256;
/// Between two sweeps, and after the store has failed.
const PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(in crate::store) struct Dispatcher(pub(in crate::store) Arc<Core>);

struct Visit {
    to: Address,
    /// Whether a round is to look again at the letters that it has left in the store.
    is_sweep: bool,
}

impl Chore for Dispatcher {
    async fn run(&mut self) {
        let core = &self.0;
        let work = async {
            // An earlier run may have left handlers that are prepared.
            core.flush().await;
            join(dispatch(core), once::forget(core)).await
        };
        core.while_open(work).await;
    }
}

async fn dispatch(core: &Arc<Core>) {
    let (office, bells) = (&Office::new(core), &Mutex::new(HashMap::<Address, Arc<Bell>>::new()));
    let noted = stream::repeat(()).then(|()| core.desk.next_recipient());
    let visits: [BoxStream<'_, Visit>; 3] = [
        noted.map(|to| Visit { to, is_sweep: false }).boxed(),
        schedule(core).map(|to| Visit { to, is_sweep: false }).boxed(),
        sweeps(core).map(|to| Visit { to, is_sweep: true }).boxed(),
    ];
    let rounds = select_all(visits).filter_map(|Visit { to, is_sweep }| async move {
        let kind = core.kind_named(&to.kind)?;
        tokio::task::coop::consume_budget().await;
        if let Some(bell) = bells.lock().get(&to) {
            bell.ring(is_sweep);
            return None;
        }
        let round = Round::new(office, kind, to.clone()).await;
        bells.lock().insert(to.clone(), round.bell());
        Some((to, round))
    });
    let rounds = rounds.for_each_concurrent(None, |(to, round)| async move {
        round.run().await;
        // In the poll in which it has last heard its bell.
        bells.lock().remove(&to);
    });
    rounds.await;
}

/// All who have mail: at first, and then whenever the desk has lost track.
fn sweeps(core: &Arc<Core>) -> impl Stream<Item = Address> + Send {
    let later = stream::unfold(Duration::ZERO, move |pause| async move {
        let pause = next_sweep(core, pause).await;
        core.desk.note_timer(Time::EARLIEST);
        Some(((), pause))
    });
    let kinds = move |()| stream::iter(&core.kinds).map(|kind| kind.name.clone());
    stream::iter([()]).chain(later).flat_map(kinds).flat_map(move |kind| {
        let first = Address { kind, key: "".into() };
        stream::unfold(Some(first), move |from| recipients(core, from)).flat_map(stream::iter)
    })
}

/// Waits until a sweep is wanted. Leftovers wait for `pause`, and the one that it returns is longer
/// for as long as they keep coming back.
async fn next_sweep(core: &Core, pause: Duration) -> Duration {
    let Core { desk, clock, settings, .. } = core;
    clock.sleep(PAUSE).await;
    let leftovers = async {
        let began = clock.now();
        desk.next_leftover().await;
        if clock.now().since(began) > LONGEST_PAUSE {
            return Duration::ZERO;
        }
        match select(pin!(desk.next_room()), pin!(clock.sleep(pause))).await {
            Either::Left(_) => Duration::ZERO,
            Either::Right(_) => (2 * pause + PAUSE).min(LONGEST_PAUSE).min(settings.timeout / 2),
        }
    };
    select(pin!(desk.next_sweep().map(|()| pause)), pin!(leftovers)).await.factor_first().0
}

/// One page, and where the next begins.
async fn recipients(core: &Core, from: Option<Address>) -> Option<(Vec<Address>, Option<Address>)> {
    let from = from?;
    let at = |key| Address { kind: from.kind.clone(), key };
    let keys = core.read(|backend| backend.recipients(from.clone(), PAGE)).await;
    let keys = keys.inspect_err(|_| core.desk.note_leftover()).ok()?;
    let next = keys.get(PAGE - 1).map(|last| at(format!("{last}\0").into()));
    Some((keys.into_iter().map(at).collect(), next))
}

/// The owners of timers, as those fall due.
fn schedule(core: &Core) -> impl Stream<Item = Address> + Send {
    let first = Schedule { core, passed: FIRST_TURN, next: Some(Time::EARLIEST), is_behind: false };
    stream::unfold(first, Schedule::advance).flat_map(stream::iter)
}

struct Schedule<'a> {
    core: &'a Core,
    passed: Turn,
    /// No timer after `passed` is due before this.
    next: Option<Time>,
    /// More are due. It gets to the last before it goes back, or those that stay could hide the rest.
    is_behind: bool,
}

impl Schedule<'_> {
    async fn advance(mut self) -> Option<(Vec<Address>, Self)> {
        let now = if self.is_behind { self.core.clock.now() } else { self.wait().await };
        let Ok(page) = self.core.read(|backend| backend.schedule(self.passed, PAGE)).await else {
            self.core.clock.sleep(PAUSE).await;
            return Some((Vec::new(), self));
        };
        let due = page.partition_point(|((due, _), _)| *due <= now);
        (self.next, self.is_behind) = (page.get(due).map(|((due, _), _)| *due), due == PAGE);
        self.passed = page[..due].last().map_or(self.passed, |(turn, _)| *turn);
        Some((page.into_iter().take(due).map(|(_, of)| of).collect(), self))
    }

    /// Until a timer may be due. Returns the time.
    async fn wait(&mut self) -> Time {
        let Core { desk, clock, .. } = self.core;
        loop {
            if let Some(due) = desk.take_timer() {
                self.passed = self.passed.min((due, Id(0)));
                self.next = Some(self.next.map_or(due, |next| next.min(due)));
            }
            match (self.next, clock.now()) {
                (Some(next), now) if next <= now => return now,
                (Some(next), _) => {
                    select(pin!(desk.next_timer()), pin!(clock.sleep_until(next))).await;
                }
                (None, _) => desk.next_timer().await,
            }
        }
    }
}
