//! What calls return must agree with what was committed, and every error needs a cause.
//!
//! The other rules learn what was committed from `on_commit`; this one keeps that honest.

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::trace::{Action, Id, Outcome};

pub fn check(history: &History) -> Verdict {
    for (id, event) in history.all() {
        if let Some(Outcome::Unexpected(error)) = event.outcome() {
            return Err(Rule::Outcomes.broken(format!("#{id} failed with: {error}")));
        }
        match event.action {
            _ if event.is_scope() => scope(history, id)?,
            Action::Block => block(history, id)?,
            Action::Ask(server) => ask(history, id, server)?,
            // Only the tasks that drain the mailboxes outlive the addresses.
            Action::Receive(..) if event.task >= Some(history.program.tasks.len()) => {}
            _ => {
                use Outcome::{Dropped, Ok, Stalled};
                let outcome = event.outcome();
                ensure!(
                    matches!(outcome, Some(Ok | Dropped | Stalled)),
                    Rule::Outcomes,
                    "#{id} ended with {outcome:?}"
                );
            }
        }
    }
    Ok(())
}

fn scope(history: &History, id: Id) -> Verdict {
    let scope = &history[id];
    let Some(&committed) = scope.commits.first() else {
        return Ok(());
    };
    ensure!(scope.commits.len() == 1, Rule::Outcomes, "#{id} committed twice");
    ensure!(
        scope.is_ok() && history[scope.root].end() < committed,
        Rule::Outcomes,
        "#{id} committed without reaching its end"
    );
    ensure!(history.successor(id).is_none(), Rule::ExactlyOnce, "#{id} committed, yet ran again");
    let Some(call) = scope.parent.map(|call| &history[call]) else {
        return Ok(());
    };
    ensure!(
        call.parent.is_none_or(|outer| history.kept(outer)),
        Rule::Outcomes,
        "#{id} committed without the block around it"
    );
    // A one-way message that was handled on the way to an ask does not share its fate.
    let on_the_way =
        matches!(scope.action, Action::Handling { request, .. } if Some(request) != scope.parent);
    ensure!(
        on_the_way || matches!(call.outcome(), Some(Outcome::Ok | Outcome::Dropped)),
        Rule::Outcomes,
        "#{id} committed, but its caller was told otherwise"
    );
    Ok(())
}

fn block(history: &History, id: Id) -> Verdict {
    let block = &history[id];
    let first = history.all().skip(id).find(|(_, event)| event.parent == Some(id));
    let last = std::iter::successors(first.map(|(id, _)| id), |&id| history.successor(id)).last();
    match block.outcome() {
        Some(Outcome::Dropped | Outcome::Stalled) => return Ok(()),
        Some(Outcome::Unwritten) if history.has_mishap(block.began..block.end()) => return Ok(()),
        outcome => {
            ensure!(
                last.is_some_and(|last| history[last].outcome() == outcome),
                Rule::Outcomes,
                "#{id} ended with {outcome:?}, unlike its last attempt"
            );
        }
    }
    if let Some(last) = last.filter(|_| history.kept(id)) {
        ensure!(history.kept(last), Rule::Outcomes, "#{id} returned Ok, but did not commit");
        ensure!(
            block.parent.is_some() || history[last].commits[0] < block.end(),
            Rule::Outcomes,
            "#{id} returned before its on_commit action ran"
        );
    }
    Ok(())
}

fn ask(history: &History, id: Id, server: usize) -> Verdict {
    let ask = &history[id];
    let last = history.handlings(id).last();
    let handler_agrees = last.is_some_and(|last| history[last].outcome() == ask.outcome());
    let reenters = || {
        let mut callers = history.lineage(id).map(|up| history[up].action);
        callers.any(|up| matches!(up, Action::Handling { server: busy, .. } if busy == server))
    };
    let explained = match ask.outcome() {
        Some(Outcome::Ok) => {
            handler_agrees
                && ask.got == last
                && last.is_some_and(|last| history.kept(last) == history.kept(id))
        }
        Some(Outcome::Dropped | Outcome::Stalled) => true,
        Some(Outcome::Unwritten) => history.has_mishap(ask.began..ask.end()),
        Some(Outcome::Deadlock) => handler_agrees || reenters(),
        Some(Outcome::NoReply) => handler_agrees || history.killed(server),
        _ => handler_agrees,
    };
    ensure!(
        explained,
        Rule::Outcomes,
        "#{id} ended with {:?}, which its handling {last:?} does not explain",
        ask.outcome()
    );
    Ok(())
}
