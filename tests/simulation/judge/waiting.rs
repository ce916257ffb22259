//! When a run is at rest, everything unfinished must be waiting for something that the
//! program has not supplied, either itself or through the transactions that it depends on.

use super::aborts::had_cause_to_abort;
use super::history::History;
use super::{Rule, Verdict};
use crate::trace::{Action, Event, Id, Outcome};

pub fn check(history: &History) -> Verdict {
    let unfinished: Vec<Id> = history.roots().filter(|&id| is_unfinished(history, id)).collect();
    let rest = Rest { history, unfinished: &unfinished };
    // Growing the set from nothing leaves out those that wait only for each other.
    let mut excused = Vec::new();
    // One that the store may have ended unseen need not be waiting, but may be, and then keeps its server.
    // So may one that has failed on a tentative value.
    let may_wait_unseen = |&id: &Id| {
        !history.kept(id)
            && history.successor(id).is_none()
            && (history.may_be_unwritten(id) || rest.has_failed_on_tentative_value(id))
    };
    let mut suspects = unfinished.clone();
    suspects.extend(history.roots().filter(|id| !unfinished.contains(id) && may_wait_unseen(id)));
    while let Some(index) = suspects.iter().position(|&root| rest.may_wait(root, &excused)) {
        excused.push(suspects.remove(index));
    }
    match suspects.iter().find(|root| unfinished.contains(root)) {
        None => Ok(()),
        Some(root) => Err(Rule::Finalization.broken(format!("#{root} has nothing to wait for"))),
    }
}

fn is_unfinished(history: &History, root: Id) -> bool {
    let event = &history[root];
    match (event.action, event.parent) {
        _ if history.successor(root).is_some() => false,
        (_, Some(call)) => history[call].is_open(),
        (Action::Handling { .. }, None) => {
            let may_commit = event.is_ok() && !history.may_be_unwritten(root);
            let may_go_on = !history.has_stalled(root) && (history.retried(root) || may_commit);
            event.is_open() || !history.kept(root) && may_go_on
        }
        _ => event.is_open(),
    }
}

struct Rest<'a> {
    history: &'a History<'a>,
    unfinished: &'a [Id],
}

impl Rest<'_> {
    fn may_wait(&self, root: Id, excused: &[Id]) -> bool {
        let history = self.history;
        if history.retried(root) {
            // A message that was set aside and is due again still has to wait for its server.
            return self.reads_are_current(root) || self.awaits_server(root, excused);
        }
        let Some(position) = self.position(root) else {
            // So does one whose handler was aborted after its end, as a later one shows.
            let is_later = |event: &Event| {
                matches!(event.action, Action::Handling { .. }) && history[root].end() < event.began
            };
            let later =
                excused.iter().copied().filter(|&other| history.any_member(other, is_later));
            let later: Vec<Id> = later.collect();
            return excused.iter().any(|&other| self.depends(root, other))
                || self.awaits_server(root, &later) && had_cause_to_abort(history, root);
        };
        // Of joined operations, all but one may be waiting for their turn behind that one.
        let is_joined = |event: &Event| event.is_open() && event.parent == history[position].parent;
        let mut joined = history.members(root).filter(|&(id, e)| id == position || is_joined(e));
        joined.any(|(id, _)| self.is_blocked(id, excused))
    }

    fn is_blocked(&self, id: Id, excused: &[Id]) -> bool {
        let (history, root) = (self.history, self.history[id].root);
        match history[id].action {
            Action::Receive(..) => !history.all().any(|(sent, _)| self.available(sent, id)),
            Action::Send(mailbox, _) => self.is_full(mailbox, root),
            Action::Barrier => self.seated() < history.program.barrier_parties,
            Action::Tell(server) => self.lacks_room(server, root, excused),
            Action::Ask(server) => {
                let handling = history.handlings(id).last();
                handling.is_some_and(|handling| excused.contains(&handling))
                    || handling.is_none() && id == root && self.lacks_room(server, root, excused)
                    || excused.iter().any(|&other| self.occupies(other, server))
            }
            _ => false,
        }
    }

    fn has_failed_on_tentative_value(&self, root: Id) -> bool {
        let history = self.history;
        let mut seen = history.members(root).filter_map(|(id, _)| history.saw_of_others(id));
        matches!(history[root].action, Action::Handling { .. })
            && matches!(history[root].outcome(), Some(Outcome::Failed | Outcome::Panicked))
            && seen
                .any(|(_, saw)| saw.iter().any(|&item| !history.kept(item) && self.may_stand(item)))
    }

    fn awaits_server(&self, root: Id, excused: &[Id]) -> bool {
        matches!(self.history[root].action, Action::Handling { server, .. }
            if excused.iter().any(|&other| self.occupies(other, server)))
    }

    /// The last operation that the transaction is parked in, or `None` if it has reached its end.
    fn position(&self, root: Id) -> Option<Id> {
        let mut members = self.history.members(root);
        let position = match self.history[root].outcome() {
            None => members.rfind(|(_, event)| event.is_open()),
            // It gave way while parked, and sleeps until what it was parked for happens.
            Some(Outcome::Dropped) => members.next_back(),
            Some(_) => None,
        };
        position.map(|(id, _)| id)
    }

    /// How many are certainly waiting for the barrier to fill. One that waits outside a block
    /// may be past it, and waiting for the blocks that it met there.
    fn seated(&self) -> usize {
        let waits = self.history.all().filter(|(_, event)| event.action == Action::Barrier);
        let met = waits.clone().any(|(id, _)| !self.history.kept(id) && self.may_stand(id));
        waits.filter(|(_, event)| event.is_open() && (event.parent.is_some() || !met)).count()
    }

    fn reads_are_current(&self, root: Id) -> bool {
        let history = self.history;
        history.members(root).all(|(id, event)| {
            let read = matches!(event.action, Action::Read(_));
            history.saw_of_others(id).filter(|_| read).is_none_or(|(var, saw)| {
                let now = &history.values[var];
                !(now.len() > saw.len() && now.starts_with(&saw))
            })
        })
    }

    fn depends(&self, root: Id, other: Id) -> bool {
        let history = self.history;
        let at_barrier = |root| history.any_member(root, |event| event.action == Action::Barrier);
        let heard_from = history.members(root).any(|(id, event)| {
            self.may_stand(id) && event.got.is_some_and(|got| history[got].root == other)
        });
        heard_from && history[root].is_ok()
            || at_barrier(root) && at_barrier(other)
            || history.communicated(root) && history.conflict(root, other)
    }

    /// Whether the event is committed, or could still be.
    fn may_stand(&self, id: Id) -> bool {
        let history = self.history;
        let root = history[id].root;
        let alive = |up: Id| {
            !history[up].is_scope()
                || (history[up].is_open() || history[up].is_ok())
                    && history.undone_by(up) == usize::MAX
        };
        history.kept(id)
            || history[id].is_ok()
                && self.unfinished.contains(&root)
                && history.lineage(id).all(alive)
    }

    /// Whether the event is committed, or certainly has not been rolled back.
    fn stands(&self, id: Id) -> bool {
        let history = self.history;
        history.kept(id)
            || self.may_stand(id)
                && !history.retried(history[id].root)
                && !self.is_displaced(history[id].root)
                && history.lineage(id).all(|up| history[up].is_open() || history[up].is_ok())
    }

    /// Whether the root is a handler that its server has gone on without, having aborted it after its end.
    fn is_displaced(&self, root: Id) -> bool {
        let history = self.history;
        let Action::Handling { server, .. } = history[root].action else {
            return false;
        };
        let is_later = |event: &Event| {
            matches!(event.action, Action::Handling { server: s, .. } if s == server)
                && history[root].end() < event.began
        };
        history.all().any(|(_, event)| is_later(event)) && had_cause_to_abort(history, root)
    }

    fn takers(&self, message: Id) -> impl Iterator<Item = Id> {
        self.history.all().filter(move |(_, event)| event.got == Some(message)).map(|(id, _)| id)
    }

    fn available(&self, message: Id, receive: Id) -> bool {
        let history = self.history;
        let in_block = history[receive].parent.is_some();
        let gave_way = !history[receive].is_open();
        history.suits(message, receive)
            && (history.kept(message) || in_block && self.stands(message))
            && !self.takers(message).any(|taker| {
                self.may_stand(taker) || gave_way && history[taker].root == history[receive].root
            })
    }

    fn is_full(&self, mailbox: usize, sender: Id) -> bool {
        let history = self.history;
        let queued = history.all().filter(|&(id, event)| {
            matches!(event.action, Action::Send(to, _) if to == mailbox)
                && event.root != sender
                && self.may_stand(id)
                && !self.takers(id).any(|taker| history.kept(taker))
        });
        history.program.mailboxes[mailbox].is_some_and(|capacity| queued.count() >= capacity)
    }

    /// Whether a bounded server's queue cannot drain: it is busy, or holds others' pending requests.
    fn lacks_room(&self, server: usize, sender: Id, excused: &[Id]) -> bool {
        let history = self.history;
        let pending = |(id, event): (Id, &Event)| {
            event.action == Action::Tell(server)
                && event.root != sender
                && !history.kept(id)
                && self.may_stand(id)
        };
        let busy = excused.iter().any(|&other| self.occupies(other, server));
        history.program.servers[server].is_some() && (busy || history.all().any(pending))
    }

    fn occupies(&self, root: Id, server: usize) -> bool {
        !self.history.retried(root)
            && self.history.members(root).any(|(id, event)| {
                matches!(event.action, Action::Handling { server: s, .. } if s == server)
                    && (event.is_open() || id == root)
            })
    }
}
