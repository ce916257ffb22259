//! Behaviours that a campaign has to reach for its passing to mean anything.

use super::history::History;
use super::isolation::largest_cluster;
use crate::program::{Program, VarKind};
use crate::trace::{Action, Event, Id, Outcome, Trace};

pub type Feature = (&'static str, fn(&History) -> bool);

pub const FEATURES: &[Feature] = &[
    ("a cluster", |h| largest_cluster(h) > 1),
    ("a committed barrier", |h| any(h, |id, e| e.action == Action::Barrier && h.kept(id))),
    ("a block that ran again", |h| h.roots().any(|root| h.successor(root).is_some())),
    ("a message put back", |h| {
        any(h, |id, e| !h.kept(id) && e.got.is_some_and(|message| h.kept(message)))
    }),
    ("a received message annihilated", |h| {
        any(h, |_, e| matches!(e.action, Action::Receive(..)) && e.got.is_some_and(|m| !h.kept(m)))
    }),
    ("a tentative read of a plain variable", |h| tentative_read(h, VarKind::Plain)),
    ("a tentative read of a chained variable", |h| tentative_read(h, VarKind::Chained)),
    ("an inner rollback in a committed block", |h| {
        any(h, |id, e| e.is_scope() && !h.kept(id) && h.kept(e.root))
    }),
    ("a retry that was woken", |h| h.roots().any(|r| h.retried(r) && h.successor(r).is_some())),
    ("an ask committed with its caller", |h| {
        any(h, |id, e| matches!(e.action, Action::Ask(_)) && e.parent.is_some() && h.kept(id))
    }),
    ("a one-way request handled within an ask", |h| {
        any(
            h,
            |_, e| matches!(e.action, Action::Handling { request, .. } if e.parent.is_some_and(|ask| ask != request)),
        )
    }),
    ("joined asks of one server, committed", |h| {
        any(h, |id, ask| {
            let is_joined = |other: &Event| {
                (other.action, other.parent) == (ask.action, ask.parent)
                    && ask.began < other.began
                    && other.began < ask.end()
            };
            matches!(ask.action, Action::Ask(_)) && h.kept(id) && h.any_member(ask.root, is_joined)
        })
    }),
    ("a one-way request that stalled", |h| {
        any(h, |_, e| matches!(e.action, Action::Tell(_)) && e.given_up.is_some())
    }),
    ("a killed server", |h| any(h, |_, e| matches!(e.action, Action::Kill(_)))),
    ("an error", |h| block_ended(h, &Outcome::Failed)),
    ("a panic", |h| block_ended(h, &Outcome::Panicked)),
    ("a dropped block", |h| block_ended(h, &Outcome::Dropped)),
    ("a stall", |h| block_ended(h, &Outcome::Stalled)),
];

pub const STORE_FEATURES: &[Feature] = &[
    ("a block that the store has failed", |h| block_ended(h, &Outcome::Unwritten)),
    ("a cluster beside a mishap", |h| !h.mishaps.is_empty() && largest_cluster(h) > 1),
    ("a rerun after a mishap", |h| h.roots().any(|r| h.successor(r).is_some() && h.met_mishap(r))),
];

pub const QUERY_FEATURES: &[Feature] = &[
    ("a cluster that has added to a range", |h| {
        any(h, |id, e| is_range_write(h, e) && h.kept(id)) && largest_cluster(h) > 1
    }),
    ("an entry added and rolled back", |h| {
        any(h, |id, e| is_range_write(h, e) && e.is_ok() && !h.kept(id))
    }),
    ("a query that has seen a tentative entry", |h| tentative_read(h, VarKind::Plain)),
    ("a retry that a range has woken", |h| {
        let reads_only_ranges =
            |root| !h.any_member(root, |e| e.var().is_some_and(|var| !h.program.is_range(var)));
        h.roots().any(|r| h.retried(r) && h.successor(r).is_some() && reads_only_ranges(r))
    }),
];

fn is_range_write(history: &History, event: &Event) -> bool {
    matches!(event.action, Action::Append(var) if history.program.is_range(var))
}

pub fn features(program: &Program, trace: &Trace) -> Vec<&'static str> {
    let history = History::new(program, trace);
    FEATURES
        .iter()
        .chain(STORE_FEATURES)
        .chain(QUERY_FEATURES.iter().filter(|_| program.store_use.has_queries()))
        .filter(|(_, test)| test(&history))
        .map(|(name, _)| *name)
        .collect()
}

fn any(history: &History, test: impl Fn(Id, &Event) -> bool) -> bool {
    history.all().any(|(id, event)| test(id, event))
}

fn block_ended(history: &History, outcome: &Outcome) -> bool {
    any(history, |_, event| event.action == Action::Block && event.outcome() == Some(outcome))
}

fn tentative_read(history: &History, kind: VarKind) -> bool {
    any(history, |id, _| {
        history.saw_of_others(id).is_some_and(|(var, saw)| {
            history.program.vars[var] == kind && saw.iter().any(|&item| !history.kept(item))
        })
    })
}
