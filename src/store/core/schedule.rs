//! Going through the rows of a table as they fall due.
//!
//! Each scan goes on from where the last has ended, and goes back only as far as a new row. On
//! PostgreSQL, one from the start would pass every row that has been deleted since the oldest open
//! snapshot.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Core, Listener, Origin, Time};
use crate::backend::Scan;
use crate::table::{Index, Row, Value};

const PAGE: usize = 256;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);

/// A cursor over an index that is ordered by integers, of which the first is a time that its table announces.
/// The columns that the index returns begin with those integers.
pub(in crate::store) struct Schedule {
    core: Arc<Core>,
    index: &'static Index,
    fixed: Vec<Value>,
    /// The rows before this have been given out.
    cursor: Vec<i64>,
    /// No row from the cursor on is due before this.
    next: Option<Time>,
    /// More rows are due. The cursor gets to the last before it is rewound, or rows that stay due could
    /// hide the rest.
    is_behind: bool,
    rewinder: Arc<Rewinder>,
}

/// Has a schedule look again from an earlier time.
#[derive(Default)]
pub(in crate::store) struct Rewinder {
    state: Mutex<Rewind>,
    is_wanted: Notify,
}

#[derive(Default)]
struct Rewind {
    to: Option<Time>,
    /// The schedule sleeps until then, and need not hear of anything later before it wakes.
    sleeps_until: Option<Time>,
}

impl Rewinder {
    pub(in crate::store) fn rewind(&self, due: Time) {
        let mut state = self.state.lock();
        state.to = earlier(state.to, Some(due));
        let must_wake = state.sleeps_until.is_none_or(|until| due < until);
        drop(state);
        if must_wake {
            self.is_wanted.notify_one();
        }
    }
}

impl Listener for Rewinder {
    fn added(&self, announced: &Row, _: Origin) {
        self.rewind(Time(announced.fields().integer()));
    }

    fn reset(&self) {
        self.rewind(Time::EARLIEST);
    }
}

fn earlier(one: Option<Time>, other: Option<Time>) -> Option<Time> {
    one.into_iter().chain(other).min()
}

fn due(row: &Row) -> Time {
    Time(row.fields().integer())
}

impl Schedule {
    pub(in crate::store) fn new(core: Arc<Core>, index: &'static Index, fixed: Vec<Value>) -> Self {
        let (rewinder, cursor) = (Arc::default(), vec![i64::MIN; index.ordered.len()]);
        core.listeners.add(index.table, &rewinder);
        Self { core, index, fixed, cursor, next: Some(Time::EARLIEST), is_behind: false, rewinder }
    }

    pub(in crate::store) fn rewinder(&self) -> Arc<Rewinder> {
        self.rewinder.clone()
    }

    /// Whether more rows were due than the last call has given.
    pub(in crate::store) fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// Waits until some rows are due, and outwaits a store that fails.
    pub(in crate::store) async fn next_due(&mut self) -> Vec<Row> {
        loop {
            self.until_due().await;
            let rows = self.take_due().await;
            if !rows.is_empty() {
                return rows;
            }
        }
    }

    /// The next rows that are due. If the store fails, it gives none after a pause.
    pub(in crate::store) async fn take_due(&mut self) -> Vec<Row> {
        let now = self.core.clock.now();
        let first = Vec::from_iter(self.cursor.iter().map(|number| Value::Integer(*number)));
        let Ok(page) = self.core.scan(Scan::new(self.index, self.fixed.clone(), first, PAGE)).await
        else {
            self.core.clock.sleep(PAUSE_AFTER_FAILURE).await;
            return Vec::new();
        };
        let mut rows = Vec::from_iter(page.rows.iter().map(|found| found.row().clone()));
        let count = rows.partition_point(|row| due(row) <= now);
        (self.next, self.is_behind) = (rows.get(count).map(due), count == PAGE);
        rows.truncate(count);
        if let Some(mut fields) = rows.last().map(Row::fields) {
            self.cursor.fill_with(|| fields.integer());
            self.cursor.last_mut().into_iter().for_each(|last| *last = last.saturating_add(1));
        }
        rows
    }

    /// Waits until a row may be due. Dropping it loses nothing.
    pub(in crate::store) async fn until_due(&mut self) {
        while !self.is_behind {
            self.take_rewind();
            let (clock, rewound) = (&self.core.clock, self.rewinder.is_wanted.notified());
            match (self.next, clock.now()) {
                (Some(next), now) if next <= now => return,
                (Some(next), _) => _ = select(pin!(rewound), pin!(clock.sleep_until(next))).await,
                (None, _) => rewound.await,
            }
        }
    }

    fn take_rewind(&mut self) {
        let mut state = self.rewinder.state.lock();
        if let Some(Time(to)) = state.to.filter(|to| self.cursor.first() >= Some(&to.0)) {
            self.cursor.fill(i64::MIN);
            self.cursor[0] = to;
        }
        self.next = earlier(self.next, state.to.take());
        state.sleeps_until = self.next;
    }
}
