//! A block that has to give a variable up lets someone else have it before it takes it back.

use std::ops::Range;
use std::time::Duration;

use super::history::History;
use super::{Rule, Verdict, ensure};
use crate::program::VarKind;
use crate::trace::{Action, Event, Id};

/// A block that holds a variable for so long is parked, and has been outlasted when it runs again.
const LONG_HOLD: Duration = Duration::from_secs(1);
/// The waiter may be passed so that partners can meet, but not every time.
const MOST_RETURNS: usize = 2;

pub fn check(history: &History) -> Verdict {
    let is_long_wait = |event: &Event| {
        event.var().is_some_and(|var| history.program.vars[var] == VarKind::Plain)
            && event.lasted.end - event.lasted.start >= LONG_HOLD
    };
    for (id, wait) in history.all().filter(|(_, event)| is_long_wait(event)) {
        for holder in history.roots().filter(|&root| root != wait.root) {
            let attempts = std::iter::successors(Some(holder), |&run| history.successor(run));
            let returns = attempts.filter(|&run| takes_back(history, run, wait)).count();
            ensure!(
                returns <= MOST_RETURNS,
                Rule::Fairness,
                "#{id} waited while #{holder} gave way and took the variable back {returns} times"
            );
        }
    }
    Ok(())
}

/// Whether, during `wait`, the attempt after this one was the next to use the variable that this one
/// had written, and kept it for long.
fn takes_back(history: &History, attempt: Id, wait: &Event) -> bool {
    let uses = |event: &Event| event.var() == wait.var() && event.is_ok();
    let first_write = |root| {
        let mut events = history.members(root).map(|(_, event)| event);
        events.find(|event| uses(event) && matches!(event.action, Action::Append(_)))
    };
    let Some(rerun) = history.successor(attempt) else {
        return false;
    };
    first_write(attempt).zip(first_write(rerun)).is_some_and(|(earlier, later)| {
        let is_between = |(_, event): (Id, &Event)| {
            uses(event)
                && ![attempt, rerun].contains(&event.root)
                && (earlier.end()..later.end()).contains(&event.end())
        };
        let given_up = history.successor(rerun).map(|next| history[next].lasted.start);
        let until = given_up.map_or(wait.lasted.end, |time| time.min(wait.lasted.end));
        // A variable is kept only so long for a waiter whose task does not come.
        let was_absent = |(task, delay): &(_, Range<Duration>)| {
            *task == wait.task
                && delay.contains(&later.lasted.end)
                && later.lasted.end - delay.start >= history.program.tuning.patience
        };
        // Then the variable has not been free: a partner has held it beneath both writes.
        let beneath = |write: &Event| {
            // A `set` sees nothing, but the read before it has.
            let own = history.members(write.root).map(|(_, event)| event);
            let so_far = own.filter(|event| uses(event) && event.end() <= write.end());
            so_far.filter_map(|event| event.saw.as_ref()).next_back()?.last().copied()
        };
        let is_partners = |item| !history.kept(item) && beneath(earlier) == Some(item);
        wait.began < history[rerun].began
            && !beneath(later).is_some_and(is_partners)
            && !history.delays.iter().any(was_absent)
            && later.lasted.end + LONG_HOLD <= until
            && !history.all().any(is_between)
            && !is_reserved(history, wait, later)
            && !awaits_turn(history, wait, later)
    })
}

/// Whether, at the write `later`, `wait` may be for the group lock rather than for the variable: its
/// block has lost before, and has a partner that is waiting for another variable.
fn awaits_turn(history: &History, wait: &Event, later: &Event) -> bool {
    let time = later.end();
    let has_heard = |receiver, sender| {
        history.any_member(receiver, |event| {
            event.end() < time && event.got.is_some_and(|message| history[message].root == sender)
        })
    };
    let waits_elsewhere = |event: &Event| {
        event.var().is_some_and(|var| Some(var) != wait.var())
            && (event.began..event.end()).contains(&time)
    };
    history.earlier_runs(wait.root) > 0
        && history.roots().any(|other| {
            (has_heard(wait.root, other) || has_heard(other, wait.root))
                && history.any_member(other, waits_elsewhere)
        })
}

/// Whether, at the write `later`, a third block may have reserved the variable, and `wait` is for a
/// write that has yet to outlast that block's patience. The waiter then loses nothing by being passed.
fn is_reserved(history: &History, wait: &Event, later: &Event) -> bool {
    let tuning = history.program.tuning;
    let has_read = |root| {
        history.any_member(root, |event| {
            event.var() == wait.var() && event.is_ok() && event.end() < wait.began
        })
    };
    let mut others = history.roots().filter(|&root| root != wait.root && root != later.root);
    matches!(wait.action, Action::Append(_))
        && others.any(|root| {
            let losses = history.earlier_runs(root) as u32;
            losses >= tuning.defeats_for_priority
                && has_read(root)
                && later.end() < history[root].end()
                && later.lasted.end - wait.lasted.start < tuning.patience * (1 << losses.min(24))
        })
}
