//! A block runs again, or stalls, only for a reason.

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::trace::{Action, Event, Id, Outcome};

pub fn check(history: &History) -> Verdict {
    for root in history.roots().filter(|&root| history.successor(root).is_some()) {
        ensure!(
            had_cause_to_abort(history, root),
            Rule::NonTriviality,
            "#{root} was run again for no reason"
        );
    }
    // The limit counts from a block's first loss, so after a long wait its second may be its last.
    let stalled_promptly = |event: &Event| {
        event.outcome() == Some(&Outcome::Stalled)
            && !history.rests.iter().any(|&rest| event.began < rest && rest < event.end())
    };
    if let Some((id, _)) = history.all().find(|(_, event)| stalled_promptly(event)) {
        ensure!(
            history.roots().any(|root| can_obstruct(history, root)),
            Rule::NoSpin,
            "#{id} stalled, though every block could have committed"
        );
    }
    Ok(())
}

fn had_cause_to_abort(history: &History, root: Id) -> bool {
    let own_cause = history.any_member(root, |event| match event.action {
        Action::Retry | Action::Restart => true,
        Action::Receive(..) => event.got.is_some_and(|message| !history.kept(message)),
        Action::Ask(server) | Action::Handling { server, .. } => history.killed(server),
        _ => false,
    });
    let at_barrier = |root| history.any_member(root, |event| event.action == Action::Barrier);
    let left_barrier = |root| {
        history.members(root).any(|(id, e)| e.action == Action::Barrier && !history.kept(id))
    };
    let asks = |root| history.any_member(root, |event| matches!(event.action, Action::Ask(_)));
    // Linked blocks that have lost take turns at all variables, and may wait too long for one.
    let takes_turns = |root| {
        history.roots().any(|earlier| history.successor(earlier) == Some(root))
            && history.communicated(root)
            && (asks(root) || history.any_member(root, |event| event.var().is_some()))
    };
    own_cause
        || history.roots().filter(|&other| other != root && history.overlap(root, other)).any(
            |other| {
                history.conflict(root, other)
                    || at_barrier(root) && left_barrier(other)
                    || asks(root) && asks(other)
                    || takes_turns(root) && takes_turns(other)
            },
        )
}

/// Whether the block waits for a partner while it holds a variable or room in a mailbox, or takes
/// back what it has said. A program with no such block can always finish.
fn can_obstruct(history: &History, root: Id) -> bool {
    let listens = |event: &Event| matches!(event.action, Action::Receive(..) | Action::Barrier);
    let takes_room = |event: &Event| match event.action {
        Action::Send(mailbox, _) => history.program.mailboxes[mailbox].is_some(),
        Action::Tell(server) => history.program.servers[server].is_some(),
        _ => false,
    };
    let waits = |event: &Event| listens(event) || takes_room(event);
    let mut holding = history.members(root).skip_while(|(_, event)| event.var().is_none());
    let takes_back = |event: &Event| {
        event.action == Action::Retry
            || event.action == Action::Block && !event.is_ok()
            || event.action == Action::Attempt && event.outcome() == Some(&Outcome::Failed)
    };
    holding.any(|(_, event)| waits(event))
        || history.any_member(root, takes_room) && history.any_member(root, listens)
        || history.any_member(root, waits) && history.any_member(root, takes_back)
}
