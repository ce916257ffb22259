//! The reference model. It sees only a trace, and uses nothing from the engine.

mod aborts;
mod durability;
mod fairness;
mod features;
mod history;
mod isolation;
mod messages;
mod outcomes;
mod relation;
mod waiting;

use std::fmt;

pub use features::{FEATURES, Feature, QUERY_FEATURES, STORE_FEATURES, features};

use crate::program::Program;
use crate::trace::Trace;
use history::History;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// Whatever is still waiting has something to wait for.
    Finalization,
    /// A run comes to rest, and stalls only if its blocks cannot all commit.
    NoSpin,
    /// No block keeps a variable from one that has outlasted it.
    Fairness,
    /// A block commits only after, or with, everything that it depends on.
    CommitAccuracy,
    /// No block runs again without a cause.
    NonTriviality,
    /// Committed clusters have a serial order that respects real time and messages.
    Isolation,
    /// Attempts that do not commit see consistent values too.
    ConsistentReads,
    /// Each message is consumed once.
    ExactlyOnce,
    /// One sender's messages arrive in order.
    Order,
    /// What a call returns agrees with what was committed.
    Outcomes,
    /// The store holds what was committed.
    Durability,
    NoLeaks,
}

impl Rule {
    pub fn broken(self, detail: String) -> Violation {
        Violation { rule: self, detail }
    }
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: Rule,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is broken: {}", self.rule, self.detail)
    }
}

pub type Verdict<T = ()> = Result<T, Violation>;

macro_rules! ensure {
    ($holds:expr, $rule:expr, $($detail:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($rule.broken(format!($($detail)+)));
        }
    };
}
pub(crate) use ensure;

/// Judges a run in which nothing more will happen unless a task gives up.
pub fn at_rest(program: &Program, trace: &Trace) -> Verdict {
    waiting::check(&History::new(program, trace))
}

/// Judges a run whose tasks have all finished and whose mailboxes are drained.
pub fn finished(program: &Program, trace: &Trace) -> Verdict {
    let history = History::new(program, trace);
    outcomes::check(&history)?;
    messages::check(&history)?;
    isolation::check(&history)?;
    durability::check(&history, trace)?;
    fairness::check(&history)?;
    aborts::check(&history)
}
