//! Questions about a trace that several rules ask.

use std::ops::{Index, Range};
use std::time::Duration;

use transactors::__private::Fault;

use crate::program::Program;
use crate::trace::{Action, Event, Id, Outcome, Time, Trace};

pub struct History<'a> {
    pub program: &'a Program,
    pub values: &'a [Vec<Id>],
    pub rests: &'a [Time],
    pub mishaps: &'a [(Time, Fault)],
    pub delays: &'a [(Option<usize>, Range<Duration>)],
    events: &'a [Event],
    /// For a root, the events of its transaction, itself first.
    members: Vec<Vec<Id>>,
    /// For a scope, the next run of the same call or request.
    successors: Vec<Option<Id>>,
    /// For a scope, the run before it, and how many runs came before it in all.
    predecessors: Vec<Option<(Id, usize)>>,
}

impl Index<Id> for History<'_> {
    type Output = Event;

    fn index(&self, id: Id) -> &Event {
        &self.events[id]
    }
}

impl<'a> History<'a> {
    pub fn new(program: &'a Program, trace: &'a Trace) -> Self {
        let events = &trace.events[..];
        let mut members = vec![Vec::new(); events.len()];
        let mut successors = vec![None; events.len()];
        let mut predecessors = vec![None; events.len()];
        let mut latest_run = vec![None; events.len()];
        for (id, event) in events.iter().enumerate() {
            members[event.root].push(id);
            let call = match event.action {
                Action::Attempt => event.parent,
                Action::Handling { request, .. } => Some(request),
                _ => None,
            };
            if let Some(earlier) = call.and_then(|call| latest_run[call].replace(id)) {
                successors[earlier] = Some(id);
                let before = predecessors[earlier].map_or(0, |(_, runs)| runs);
                predecessors[id] = Some((earlier, before + 1));
            }
        }
        let Trace { values, rests, mishaps, delays, .. } = trace;
        Self { program, values, rests, mishaps, delays, events, members, successors, predecessors }
    }

    pub fn all(&self) -> impl Iterator<Item = (Id, &'a Event)> + Clone + use<'a> {
        self.events.iter().enumerate()
    }

    /// Outermost attempts, handlings in blocks of their own, and operations outside blocks.
    pub fn roots(&self) -> impl Iterator<Item = Id> + use<'a> {
        self.all()
            .filter(|(id, event)| event.root == *id && event.action != Action::Block)
            .map(|(id, _)| id)
    }

    pub fn members(&self, root: Id) -> impl DoubleEndedIterator<Item = (Id, &'a Event)> + Clone {
        let events = self.events;
        self.members[root].iter().map(move |&id| (id, &events[id]))
    }

    pub fn any_member(&self, root: Id, test: impl Fn(&Event) -> bool) -> bool {
        self.members(root).any(|(_, event)| test(event))
    }

    /// The event, its parent, and so on.
    pub fn lineage(&self, id: Id) -> impl Iterator<Item = Id> {
        std::iter::successors(Some(id), |&id| self[id].parent)
    }

    pub fn successor(&self, scope: Id) -> Option<Id> {
        self.successors[scope]
    }

    pub fn predecessor(&self, scope: Id) -> Option<Id> {
        self.predecessors[scope].map(|(earlier, _)| earlier)
    }

    /// The handlings of a request, in order.
    pub fn handlings(&self, request: Id) -> impl Iterator<Item = Id> {
        let first = (request..self.events.len()).find(
            |&id| matches!(self[id].action, Action::Handling { request: r, .. } if r == request),
        );
        std::iter::successors(first, |&id| self.successor(id))
    }

    /// Whether the event happened and its effects were committed.
    pub fn kept(&self, id: Id) -> bool {
        let event = &self[id];
        match event.parent {
            _ if event.is_scope() => !event.commits.is_empty(),
            Some(scope) => event.is_ok() && self.kept(scope),
            None => event.is_ok(),
        }
    }

    /// A time by which an event that was not kept had certainly been rolled back.
    pub fn undone_by(&self, id: Id) -> Time {
        let scopes = self.lineage(id).filter(|&id| self[id].is_scope() && !self.kept(id));
        scopes
            .map(|scope| {
                let rerun = self.successor(scope).map_or(Time::MAX, |next| self[next].began);
                let call = self[scope].parent.map(|call| &self[call]);
                let failed = call.filter(|call| call.action == Action::Block && !call.is_ok());
                // A block that is dropped during its write goes on until the store has answered.
                let may_go_on = |call: &&Event| {
                    call.outcome() == Some(&Outcome::Dropped)
                        && call.parent.is_none()
                        && !self[scope].is_open()
                        && self.has_mishap(call.end()..Time::MAX)
                };
                rerun.min(failed.filter(|call| !may_go_on(call)).map_or(Time::MAX, Event::end))
            })
            .min()
            .unwrap_or(Time::MAX)
    }

    /// A time by which the transaction had certainly committed or been rolled back.
    pub fn over_by(&self, root: Id) -> Time {
        match self[root].commits.first() {
            Some(&time) => time,
            None if self[root].is_scope() => self.undone_by(root),
            // A drop cannot take back a barrier wait whose cluster is being written.
            None if self.program.has_store()
                && self[root].action == Action::Barrier
                && !self.kept(root) =>
            {
                Time::MAX
            }
            None => self[root].end(),
        }
    }

    /// Whether a write to the store went wrong in this time.
    pub fn has_mishap(&self, during: Range<Time>) -> bool {
        self.mishaps.iter().any(|(time, _)| during.contains(time))
    }

    /// The same while the transaction was undecided.
    pub fn met_mishap(&self, root: Id) -> bool {
        self.has_mishap(self[root].began..self.over_by(root))
    }

    /// Whether the store may have ended the last handling of a request. A one-way request is handled
    /// again after a plain failure.
    pub fn may_be_unwritten(&self, id: Id) -> bool {
        let Action::Handling { request, .. } = self[id].action else {
            return false;
        };
        let is_ask = matches!(self[request].action, Action::Ask(_));
        let ends_it =
            |&(time, fault): &_| (is_ask || fault != Fault::Fail) && self[id].end() < time;
        self[id].is_ok()
            && !self[request].is_open()
            && self.successor(id).is_none()
            && self.mishaps.iter().any(ends_it)
    }

    pub fn overlap(&self, a: Id, b: Id) -> bool {
        self[a].began < self.over_by(b) && self[b].began < self.over_by(a)
    }

    /// Whether the transaction tried to send or receive anything.
    pub fn communicated(&self, root: Id) -> bool {
        use Action::{Ask, Barrier, Handling, Receive, Send, Tell};
        self.any_member(root, |event| {
            matches!(
                event.action,
                Send(..) | Receive(..) | Barrier | Ask(_) | Tell(_) | Handling { .. }
            )
        })
    }

    /// Whether the scope was dropped for a `retry`: the last thing that happened in it, but for
    /// requests that are joined with the ask whose handler retried, and go on until that is polled.
    pub fn retried(&self, id: Id) -> bool {
        let members = self.members(self[id].root).map(|(member, _)| member);
        let inside = members.filter(|&member| self.lineage(member).any(|up| up == id));
        let is_last = |retry: Id| {
            inside.clone().filter(|&later| retry < later).all(|later| self.are_joined(retry, later))
        };
        self[id].outcome() == Some(&Outcome::Dropped)
            && inside.clone().any(|member| self[member].action == Action::Retry && is_last(member))
    }

    /// Whether the events are in two requests that one scope had under way at the same time.
    fn are_joined(&self, earlier: Id, later: Id) -> bool {
        let is_request = |&id: &Id| matches!(self[id].action, Action::Ask(_) | Action::Tell(_));
        self.lineage(earlier).filter(is_request).any(|a| {
            self.lineage(later).filter(is_request).any(|b| {
                a != b && self[a].parent == self[b].parent && self[b].began < self[a].end()
            })
        })
    }

    /// What the event saw, without its own transaction's appends.
    pub fn saw_of_others(&self, id: Id) -> Option<(usize, Vec<Id>)> {
        let event = &self[id];
        let items = event.saw.as_ref()?.iter().copied();
        Some((event.var()?, items.filter(|&item| self[item].root != event.root).collect()))
    }

    /// Whether the transaction's own rollback can have taken down the values that it `saw`: it undid
    /// a write that was used by one of their writers, or by a block with partners.
    pub fn felled(&self, root: Id, saw: &[Id]) -> bool {
        let wrote = |user: Id| saw.iter().any(|&item| self[item].root == user);
        let mut undone = self
            .members(root)
            .filter(|&(id, event)| matches!(event.action, Action::Append(_)) && !self.kept(id));
        undone.any(|(id, write)| {
            self.all().any(|(_, event)| {
                event.root != root
                    && event.var() == write.var()
                    && (write.began..self.undone_by(id)).contains(&event.end())
                    && event.is_ok()
                    && (self.communicated(event.root) || wrote(event.root))
            })
        })
    }

    /// Whether both transactions touched a variable that one of them wrote.
    pub fn conflict(&self, a: Id, b: Id) -> bool {
        let writes_what_other_touches = |writer, other| {
            self.any_member(writer, |write| {
                matches!(write.action, Action::Append(_))
                    && self.any_member(other, |access| access.var() == write.var())
            })
        };
        writes_what_other_touches(a, b) || writes_what_other_touches(b, a)
    }

    /// Whether the receive would accept the message.
    pub fn suits(&self, message: Id, receive: Id) -> bool {
        match (self[message].action, self[receive].action) {
            (Action::Send(to, colour), Action::Receive(from, wanted)) => {
                to == from && wanted.is_none_or(|wanted| wanted == colour)
            }
            _ => false,
        }
    }

    /// Whether a handling in a block of its own was the last that its request got, though it did not
    /// commit, because a stall limit later the server gave the request up. Attempts that never come
    /// to run the handler may lie in between.
    pub fn has_stalled(&self, id: Id) -> bool {
        let Action::Handling { request, .. } = self[id].action else {
            return false;
        };
        let first = self.handlings(request).next().unwrap_or(id);
        let deadline = self[first].lasted.start + self.program.tuning.stall_limit;
        // An asker that still waits would have been told.
        self[id].parent.is_none()
            && !self.kept(id)
            && self.successor(id).is_none()
            && !self[request].is_open()
            && self[request].given_up.is_some_and(|(_, when)| deadline <= when)
    }

    pub fn takes_room(&self, event: &Event) -> bool {
        match event.action {
            Action::Send(mailbox, _) => self.program.mailboxes[mailbox].is_some(),
            Action::Tell(server) => self.program.servers[server].is_some(),
            _ => false,
        }
    }

    /// How often the same call or request had been run before this scope.
    pub fn earlier_runs(&self, scope: Id) -> usize {
        self.predecessors[scope].map_or(0, |(_, runs)| runs)
    }

    pub fn killed(&self, server: usize) -> bool {
        self.all().any(|(_, event)| event.action == Action::Kill(server))
    }
}
