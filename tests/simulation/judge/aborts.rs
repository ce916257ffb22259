//! A block runs again, or stalls, only for a reason.

use std::time::Duration;

use transactors::__simulation::Tuning;

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::trace::{Action, Event, Id, Outcome, Time};

pub fn check(history: &History) -> Verdict {
    for root in history.roots().filter(|&root| history.successor(root).is_some()) {
        ensure!(
            had_cause_to_abort(history, root),
            Rule::NonTriviality,
            "#{root} was run again for no reason"
        );
    }
    history.all().try_for_each(|(id, event)| {
        match (event.outcome(), event.action, event.given_up) {
            (Some(Outcome::Stalled), ..) => stall(history, id, event.end(), event.lasted.end),
            (_, Action::Tell(_), Some((time, elapsed))) => stall(history, id, time, elapsed),
            _ => Ok(()),
        }
    })
}

/// Judges a call, or a one-way request, that has ended in `Stalled` at this time.
fn stall(history: &History, id: Id, time: Time, elapsed: Duration) -> Verdict {
    let (event, limit) = (&history[id], history.program.tuning.stall_limit);
    ensure!(event.lasted.start + limit <= elapsed, Rule::NoSpin, "#{id} stalled before its limit");
    // The limit counts from a block's first loss, so after a long wait its second may be its last.
    let has_rested = history.rests.iter().any(|&rest| event.began < rest && rest < time);
    // Any slow block can outlast a limit that has been lowered.
    let is_hasty = limit < Tuning::DEFAULT.stall_limit;
    // Whatever has made another block stall meanwhile may have used up this one's limit too.
    let stalls = history.all().filter(|(_, other)| other.outcome() == Some(&Outcome::Stalled));
    let earlier = stalls.map(|(_, other)| other.end()).filter(|&at| event.began < at && at < time);
    ensure!(
        has_rested
            || is_hasty
            || history.roots().any(|root| can_obstruct(history, root))
            || earlier.chain([time]).any(|time| waits_through_a_partner(history, time))
            || waits_through_a_server(history, time),
        Rule::NoSpin,
        "#{id} stalled, though every block could have committed"
    );
    Ok(())
}

pub fn had_cause_to_abort(history: &History, root: Id) -> bool {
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
        history.earlier_runs(root) > 0
            && history.communicated(root)
            && (asks(root) || history.any_member(root, |event| event.var().is_some()))
    };
    // A block on a losing streak waits even to read what one that has priority has read.
    let Tuning { defeats_for_priority, losing_streak, .. } = history.program.tuning;
    let holds_up_reader = |other| {
        let is_shared = |var| history.any_member(other, |event| event.var() == Some(var));
        history.any_member(root, |event| event.var().is_some_and(is_shared))
            && history.earlier_runs(root) >= defeats_for_priority as usize
            && history.earlier_runs(other) >= losing_streak as usize
    };
    // The commit that wakes a block from `retry` may reserve the variable for its next attempt.
    let meets_grant = |other| {
        let woken = history.predecessor(other).filter(|&earlier| history.retried(earlier));
        woken.is_some_and(|earlier| history.conflict(root, earlier))
    };
    own_cause
        || history.met_mishap(root)
        || history.roots().filter(|&other| other != root && history.overlap(root, other)).any(
            |other| {
                history.conflict(root, other)
                    || at_barrier(root) && left_barrier(other)
                    || asks(root) && asks(other)
                    || takes_turns(root) && takes_turns(other)
                    || holds_up_reader(other)
                    || meets_grant(other)
            },
        )
}

/// Whether the block waits for a partner or for room while it holds a variable or other room, or takes
/// back what it has said. A program with no such block can always finish.
fn can_obstruct(history: &History, root: Id) -> bool {
    let listens = |event: &Event| matches!(event.action, Action::Receive(..) | Action::Barrier);
    let takes_room = |event: &Event| history.takes_room(event);
    let waits = |event: &Event| listens(event) || takes_room(event);
    let mut holding = history.members(root).skip_while(|(_, event)| event.var().is_none());
    let takes_back = |event: &Event| {
        event.action == Action::Retry
            || event.action == Action::Block && !event.is_ok()
            || event.action == Action::Attempt && event.outcome() == Some(&Outcome::Failed)
            || has_failed_in_an_ask(event)
    };
    // A block that has ended waits too, for as long as a partner does.
    let keeps_it_waiting = |other| {
        let mut talk = history
            .members(other)
            .map(|(_, event)| event)
            .filter(|event| listens(event) || matches!(event.action, Action::Send(..)));
        talk.next_back().is_some_and(|last| listens(last) && !last.is_ok())
            && talk.next().is_some()
            && history.overlap(root, other)
    };
    let holds_at_its_end = history[root].is_ok()
        && !history.kept(root)
        && history.any_member(root, listens)
        && history.any_member(root, |event| matches!(event.action, Action::Append(_)));
    // A key for the destination of a send, which leaves out the message's colour.
    let mailbox = |event: &Event| match event.action {
        Action::Send(mailbox, _) => Action::Receive(mailbox, None),
        other => other,
    };
    let lacks_room_elsewhere = |held: &Event| {
        history.any_member(root, |sent| {
            takes_room(sent) && !sent.is_ok() && mailbox(sent) != mailbox(held)
        })
    };
    holding.any(|(_, event)| waits(event))
        || history
            .any_member(root, |held| takes_room(held) && held.is_ok() && lacks_room_elsewhere(held))
        || holds_at_its_end && history.roots().any(keeps_it_waiting)
        || history.any_member(root, takes_room) && history.any_member(root, listens)
        || history.any_member(root, waits) && history.any_member(root, takes_back)
}

/// Whether the event is a handler that has failed within its asker's block, which undoes the ask.
fn has_failed_in_an_ask(event: &Event) -> bool {
    matches!(event.action, Action::Handling { .. })
        && event.parent.is_some()
        && !matches!(event.outcome(), None | Some(Outcome::Ok | Outcome::Dropped))
}

/// Whether a block that holds a variable may be waiting, after its end, for a partner that is
/// itself waiting for one at this time.
fn waits_through_a_partner(history: &History, time: Time) -> bool {
    let listens = |(_, event): (Id, &Event)| {
        matches!(event.action, Action::Receive(..) | Action::Barrier)
            && event.parent.is_some()
            && (event.began..event.end()).contains(&time)
    };
    let holds = |root| {
        history[root].is_ok()
            && !history.kept(root)
            && history.communicated(root)
            && history.any_member(root, |event| event.var().is_some())
    };
    history.all().any(listens) && history.roots().any(holds)
}

/// Whether a block that holds a variable has asked a server whose handler, at this time, is waiting
/// for a message or for room.
fn waits_through_a_server(history: &History, time: Time) -> bool {
    let is_parked = |event: &Event| {
        (matches!(event.action, Action::Receive(..) | Action::Barrier) || history.takes_room(event))
            && (event.began..event.end()).contains(&time)
    };
    let is_asked_by_holder = |server| {
        history.roots().filter(|&root| !history.kept(root)).any(|root| {
            history.any_member(root, |event| event.action == Action::Ask(server))
                && history.any_member(root, |event| event.var().is_some())
        })
    };
    history.all().filter(|(_, event)| is_parked(event)).any(|(id, _)| {
        history.lineage(id).any(|up| {
            matches!(history[up].action, Action::Handling { server, .. } if is_asked_by_holder(server))
        })
    })
}
