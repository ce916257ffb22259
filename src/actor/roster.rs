//! A supervisor's children, and what it does when one starts or exits.
//!
//! A child is *queued* until it is launched, *starting* until its start hook has returned, and
//! *running* from its launch until it reports its exit. The roster outlives the supervisor's own
//! runs, so a restart of a whole subtree keeps every address and mailbox in it. Every step leaves
//! it consistent, since a supervisor can be interrupted at any `await`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::child::Child;
use super::restart::History;
use crate::util::timer::Timer;
use crate::{Detail, Error, Exit, Result};

/// Which children a supervisor restarts when one of them crashes.
///
/// Those that are restarted with it are interrupted, last first, and lose no mail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Strategy {
    /// Only that one. Children start independently of each other.
    #[default]
    OneForOne,
    /// All of them. Each starts once the start hook of the one before it has returned.
    OneForAll,
    /// That one and those spawned after it. They start in order, as for `OneForAll`.
    RestForOne,
}

/// Children are numbered in the order in which they were adopted.
type Id = u64;

pub(super) enum Event {
    Adopt(Box<dyn Child>),
    Started(Id),
    Exited(Id, Exit),
    Killed(Id),
}

/// Reports the kill of a queued child, which has no run to do that.
struct Sentry {
    events: UnboundedSender<Event>,
    id: Id,
}

impl Wake for Sentry {
    fn wake(self: Arc<Self>) {
        let _ = self.events.send(Event::Killed(self.id));
    }
}

/// How one run of a child reports. Dropping it reports the exit, so that no run can fail to.
pub(super) struct Reporter {
    events: UnboundedSender<Event>,
    id: Id,
    exit: Exit,
}

impl Reporter {
    pub(super) fn started(&self) {
        // A supervisor that is gone needs no news.
        let _ = self.events.send(Event::Started(self.id));
    }

    pub(super) fn exited(mut self, exit: Exit) {
        self.exit = exit;
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        let _ = self.events.send(Event::Exited(self.id, self.exit.clone()));
    }
}

struct Member {
    child: Box<dyn Child>,
    history: History,
    /// What it ends with if it never runs again.
    last_exit: Exit,
}

pub(super) struct Roster {
    strategy: Strategy,
    members: BTreeMap<Id, Member>,
    next_id: Id,
    /// With the pause before each one's run.
    queued: BTreeMap<Id, Duration>,
    starting: BTreeSet<Id>,
    running: BTreeSet<Id>,
    /// Nothing is launched until the children from this one on have been brought to a halt.
    halting_from: Option<Id>,
    /// The child that a stopping supervisor waits for, and its grace until that is over.
    draining: Option<(Id, Option<Timer>)>,
    events: UnboundedReceiver<Event>,
    pub(super) inbox: UnboundedSender<Event>,
}

impl Roster {
    pub(super) fn new(strategy: Strategy) -> Self {
        let (inbox, events) = mpsc::unbounded_channel();
        Self {
            strategy,
            members: BTreeMap::new(),
            next_id: 0,
            queued: BTreeMap::new(),
            starting: BTreeSet::new(),
            running: BTreeSet::new(),
            halting_from: None,
            draining: None,
            events,
            inbox,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub(super) fn has_all_started(&self) -> bool {
        self.queued.is_empty() && self.starting.is_empty()
    }

    /// Readies it for a new run of the supervisor, with a clean record for each child.
    pub(super) fn renew(&mut self) {
        (self.halting_from, self.draining) = (None, None);
        for member in self.members.values_mut() {
            (member.history, member.last_exit) = (History::default(), Exit::Killed);
        }
        Vec::from_iter(self.members.keys().copied()).into_iter().for_each(|id| self.enqueue(id));
    }

    fn enqueue(&mut self, id: Id) {
        self.queued.insert(id, Duration::ZERO);
        if let Some(member) = self.members.get(&id) {
            let sentry = Sentry { events: self.inbox.clone(), id };
            member.child.wake_on_kill(Waker::from(Arc::new(sentry)));
        }
    }

    /// Supervises until `is_done`. If `is_stopping`, it also stops the children, last first.
    pub(super) fn poll_supervise(
        &mut self,
        is_stopping: bool,
        is_done: fn(&Self) -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        loop {
            if let Poll::Ready(Some(event)) = self.events.poll_recv(cx) {
                if let Some((id, exit)) = self.record(event) {
                    self.recover(id, &exit)?;
                }
                continue;
            }
            // Out of budget, so the order of the children is not known yet.
            if !self.events.is_empty() {
                return Poll::Pending;
            }
            if self.halting_from.is_none_or(|first| self.halt_next(first)) {
                self.halting_from = None;
                self.launch_queued();
            }
            if is_stopping {
                self.drain_last(cx);
            }
            return if is_done(self) { Poll::Ready(Ok(())) } else { Poll::Pending };
        }
    }

    /// Interrupts every child, last first, and restarts none.
    pub(super) fn poll_halt(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.halt_next(0) {
            ready!(self.events.poll_recv(cx)).map(|event| self.record(event));
        }
        Poll::Ready(())
    }

    /// Returns the child and its exit if the event is one that calls for a restart.
    fn record(&mut self, event: Event) -> Option<(Id, Exit)> {
        match event {
            Event::Adopt(child) => {
                let member = Member { child, history: History::default(), last_exit: Exit::Killed };
                self.members.insert(self.next_id, member);
                self.enqueue(self.next_id);
                self.next_id += 1;
            }
            Event::Started(id) => drop(self.starting.remove(&id)),
            Event::Killed(id) => {
                if self.members.get(&id)?.child.is_killed() {
                    self.queued.remove(&id)?;
                    self.members.remove(&id)?.child.retire(Exit::Killed);
                }
            }
            Event::Exited(id, exit) => {
                self.starting.remove(&id);
                self.running.remove(&id);
                let member = self.members.get_mut(&id)?;
                if member.child.goes_on_after(&exit) {
                    member.last_exit =
                        if let Exit::Normal = exit { Exit::Killed } else { exit.clone() };
                    self.enqueue(id);
                    // An interruption is the supervisor's own doing, and counts against nobody.
                    return (!matches!(exit, Exit::Killed)).then_some((id, exit));
                }
                self.members.remove(&id)?.child.retire(exit);
            }
        }
        None
    }

    /// Plans the restart of a child and its dependants, or gives up.
    fn recover(&mut self, id: Id, exit: &Exit) -> Result<()> {
        let Some(Member { child, history, .. }) = self.members.get_mut(&id) else {
            return Ok(());
        };
        let (mailbox, policy) = (child.subject(), child.policy());
        let Some(pause) = history.admit(policy) else {
            return Err(Error::Escalated(Detail::new(format_args!(
                "the transactor of {mailbox} passed its limit of {} restarts within {:?}. It {exit}",
                policy.restart_limit, policy.window,
            ))));
        };
        tracing::warn!(%mailbox, %exit, ?pause, "restarting a transactor");
        self.queued.insert(id, pause);
        let first = match self.strategy {
            Strategy::OneForOne => return Ok(()),
            Strategy::OneForAll => 0,
            Strategy::RestForOne => id,
        };
        self.halting_from = Some(self.halting_from.map_or(first, |other| other.min(first)));
        Ok(())
    }

    /// Interrupts the last running child from `first` on. Returns true if there is none.
    fn halt_next(&mut self, first: Id) -> bool {
        let last = self.running.range(first..).next_back();
        last.and_then(|id| self.members.get(id)).map(|member| member.child.interrupt()).is_none()
    }

    fn launch_queued(&mut self) {
        while (self.strategy == Strategy::OneForOne || self.starting.is_empty())
            && let Some((id, pause)) = self.queued.pop_first()
            && let Some(member) = self.members.get_mut(&id)
        {
            member.last_exit = Exit::Killed;
            self.starting.insert(id);
            self.running.insert(id);
            member
                .child
                .launch(pause, Reporter { events: self.inbox.clone(), id, exit: Exit::Killed });
        }
    }

    /// Stops the last child, and kills it once its grace is over.
    fn drain_last(&mut self, cx: &mut Context<'_>) {
        let Some((&last, Member { child, .. })) = self.members.last_key_value() else {
            return;
        };
        // A nested supervisor that is running bounds the time of its own children.
        if child.policy().is_supervisor && self.running.contains(&last) {
            self.draining = None;
            return child.stop();
        }
        self.draining.take_if(|(id, _)| *id != last);
        let (_, grace) = self.draining.get_or_insert_with(|| {
            child.stop();
            (last, Some(Timer::after(child.policy().grace)))
        });
        if grace.take_if(|grace| grace.poll(cx).is_ready()).is_some() {
            tracing::warn!(mailbox = %child.subject(), "killing a transactor whose grace is over");
            child.kill();
        }
    }
}

impl Drop for Roster {
    fn drop(&mut self) {
        while let Some((_, member)) = self.members.pop_last() {
            member.child.retire(member.last_exit);
        }
    }
}
