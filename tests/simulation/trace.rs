//! What a run looked like from outside the engine: a forest of timed events.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use transactors::__private::Fault;

use crate::program::Colour;

/// An event's index. A message, or an element of a list, is the id of the event that made it.
pub type Id = usize;
/// A logical clock that ticks for everything recorded.
pub type Time = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// A call of `atomic` or `or_else`. Its children are attempts.
    Block,
    Attempt,
    /// One run of a handler: the child of an ask if it is part of the asker's transaction.
    Handling {
        server: usize,
        request: Id,
    },
    Read(usize),
    Append(usize),
    Send(usize, Colour),
    Receive(usize, Option<Colour>),
    Barrier,
    Ask(usize),
    Tell(usize),
    Retry,
    Restart,
    Kill(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Ok,
    /// The error that the program itself returned.
    Failed,
    Panicked,
    Dropped,
    Stalled,
    Deadlock,
    NoReply,
    Closed,
    /// The store has failed, or is in doubt.
    Unwritten,
    /// An error that no simulated program deserves.
    Unexpected(String),
}

#[derive(Clone, Debug)]
pub struct Event {
    pub action: Action,
    pub parent: Option<Id>,
    /// The outermost attempt or handling around the event; outside blocks, the event itself.
    pub root: Id,
    /// `None` in a handler.
    pub task: Option<usize>,
    pub began: Time,
    pub ended: Option<(Time, Outcome)>,
    /// When it began and ended on the simulated clock.
    pub lasted: Range<Duration>,
    /// The list that a read or an update saw.
    pub saw: Option<Vec<Id>>,
    /// The message that a receive got, or the handling that answered an ask.
    pub got: Option<Id>,
    /// When the `on_commit` action of an attempt or a handling ran.
    pub commits: Vec<Time>,
    /// When a one-way request became a dead letter with `Stalled`, or when the engine dropped the
    /// request of an ask, for whatever reason.
    pub given_up: Option<(Time, Duration)>,
}

impl Event {
    pub fn outcome(&self) -> Option<&Outcome> {
        self.ended.as_ref().map(|(_, outcome)| outcome)
    }

    pub fn is_ok(&self) -> bool {
        self.outcome() == Some(&Outcome::Ok)
    }

    pub fn is_open(&self) -> bool {
        self.ended.is_none()
    }

    pub fn end(&self) -> Time {
        self.ended.as_ref().map_or(Time::MAX, |(time, _)| *time)
    }

    /// Whether the event's effects are kept or undone as a whole.
    pub fn is_scope(&self) -> bool {
        matches!(self.action, Action::Attempt | Action::Handling { .. })
    }

    pub fn var(&self) -> Option<usize> {
        match self.action {
            Action::Read(var) | Action::Append(var) => Some(var),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub events: Vec<Event>,
    /// The committed list of each variable, when the run was last at rest.
    pub values: Vec<Vec<Id>>,
    /// When the run was at rest, each time for longer than the stall limit.
    pub rests: Vec<Time>,
    /// The scopes that have written to the store, and those that it holds in the end.
    pub saved: Vec<Id>,
    pub stored: Vec<Id>,
    /// The requests that have become dead letters with `Stalled`, and do not show it yet.
    pub undated_stalls: Vec<Id>,
    /// The writes to the store that have gone wrong.
    pub mishaps: Vec<(Time, Fault)>,
    /// When the scheduler has kept a task, or a server, from running although it had been woken.
    pub delays: Vec<(Option<usize>, Range<Duration>)>,
    /// The simulated clock.
    pub elapsed: Duration,
    clock: Time,
}

impl Trace {
    pub fn begin(&mut self, task: Option<usize>, parent: Option<Id>, action: Action) -> Id {
        let id = self.events.len();
        let root = match parent.map(|parent| &self.events[parent]) {
            Some(parent) if parent.is_scope() || parent.parent.is_some() => parent.root,
            _ => id,
        };
        let began = self.tick();
        self.events.push(Event {
            action,
            parent,
            root,
            task,
            began,
            ended: None,
            lasted: self.elapsed..self.elapsed,
            saw: None,
            got: None,
            commits: Vec::new(),
            given_up: None,
        });
        id
    }

    /// Only the first end of an event counts.
    pub fn end(&mut self, id: Id, outcome: Outcome) {
        let now = self.tick();
        let event = &mut self.events[id];
        if event.is_open() {
            (event.ended, event.lasted.end) = (Some((now, outcome)), self.elapsed);
        }
    }

    pub fn commit(&mut self, id: Id) {
        let now = self.tick();
        self.events[id].commits.push(now);
    }

    pub fn give_up(&mut self, request: Id) {
        let now = self.tick();
        self.events[request].given_up = Some((now, self.elapsed));
    }

    pub fn mishap(&mut self, fault: Fault) {
        let now = self.tick();
        self.mishaps.push((now, fault));
    }

    pub fn rest(&mut self, values: Vec<Vec<Id>>) {
        let now = self.tick();
        self.rests.push(now);
        self.values = values;
    }

    fn tick(&mut self) -> Time {
        self.clock += 1;
        self.clock
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_AT_EACH_END: usize = 150;
        let is_shown = |id: usize| id.min(self.events.len() - 1 - id) < SHOWN_AT_EACH_END;
        for (id, event) in self.events.iter().enumerate().filter(|(id, _)| is_shown(*id)) {
            write!(f, "#{id:<3} {:>6} ms t={:<4}", event.lasted.start.as_millis(), event.began)?;
            match event.task {
                Some(task) => write!(f, "task {task} ")?,
                None => write!(f, "server ")?,
            }
            let depth = std::iter::successors(event.parent, |&up| self.events[up].parent).count();
            write!(f, "{}{:?}", "  ".repeat(depth), event.action)?;
            if let Some(parent) = event.parent {
                write!(f, " in #{parent}")?;
            }
            if let Some(list) = &event.saw {
                write!(f, " saw {list:?}")?;
            }
            if let Some(got) = event.got {
                write!(f, " got #{got}")?;
            }
            if let Some((time, outcome)) = &event.ended {
                write!(f, " -> {outcome:?} t={time}")?;
            }
            for time in &event.commits {
                write!(f, ", committed t={time}")?;
            }
            if let (Action::Tell(_), Some((time, _))) = (event.action, event.given_up) {
                write!(f, ", a dead letter with `Stalled` t={time}")?;
            }
            writeln!(f)?;
        }
        if !self.delays.is_empty() {
            writeln!(f, "delayed {:?}", &self.delays[..self.delays.len().min(SHOWN_AT_EACH_END)])?;
        }
        if !self.saved.is_empty() {
            writeln!(f, "saved {:?}, stored {:?}, {:?}", self.saved, self.stored, self.mishaps)?;
        }
        writeln!(f, "{} events; values {:?}", self.events.len(), self.values)
    }
}
