//! The store holds what has committed, and nothing else unless an answer was lost.

use transactors::__private::Fault;

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::trace::Trace;

pub fn check(history: &History, trace: &Trace) -> Verdict {
    for &scope in &trace.saved {
        let copies = trace.stored.iter().filter(|&&stored| stored == scope).count();
        let root = &history[history[scope].root];
        let is_lost = |&(time, fault): &_| fault == Fault::LoseAnswer && root.end() < time;
        let is_in_doubt = root.is_ok()
            && history[scope].is_ok()
            && !history.kept(history[scope].root)
            && history.successor(history[scope].root).is_none()
            && trace.mishaps.iter().any(is_lost);
        ensure!(
            copies == usize::from(history.kept(scope)) || copies == 1 && is_in_doubt,
            Rule::Durability,
            "the store holds #{scope} {copies} times"
        );
    }
    Ok(())
}
