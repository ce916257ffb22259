//! A supervisor's children, and what it does when one starts or exits.
//!
//! A child is *queued* until it is launched, *starting* until its start hook has returned, and
//! *running* from its launch until it reports its exit. [`Children`] outlives the supervisor's own
//! runs, so a restart of a whole subtree keeps every address and mailbox in it. Every step leaves
//! the state consistent, since a supervisor can be interrupted at any `await`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::child::{Child, ChildId, Event, Reporter};
use super::restart::RestartHistory;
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

/// A waker that reports the kill of a queued child, which has no run to report it.
struct KillWaker {
    events: UnboundedSender<Event>,
    id: ChildId,
}

impl Wake for KillWaker {
    fn wake(self: Arc<Self>) {
        let _ = self.events.send(Event::Killed(self.id));
    }
}

/// A child, with what its supervisor remembers about it.
struct Entry {
    child: Box<dyn Child>,
    history: RestartHistory,
    /// The child's exit if it never runs again.
    last_exit: Exit,
}

/// A supervisor's state. Dropping it ends every child, last first.
pub(super) struct Children {
    strategy: Strategy,
    entries: BTreeMap<ChildId, Entry>,
    next_id: ChildId,
    /// The children to launch, each with the backoff before its run.
    queued: BTreeMap<ChildId, Duration>,
    starting: BTreeSet<ChildId>,
    running: BTreeSet<ChildId>,
    /// Nothing is launched until the running children from this one on have been interrupted and
    /// have exited.
    halting_from: Option<ChildId>,
    /// The child that a stopping supervisor waits for, and the timer of its grace until that runs
    /// out.
    draining: Option<(ChildId, Option<Timer>)>,
    events: UnboundedReceiver<Event>,
    /// The sending side of `events`.
    pub(super) sender: UnboundedSender<Event>,
}

impl Children {
    pub(super) fn new(strategy: Strategy) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        Self {
            strategy,
            entries: BTreeMap::new(),
            next_id: 0,
            queued: BTreeMap::new(),
            starting: BTreeSet::new(),
            running: BTreeSet::new(),
            halting_from: None,
            draining: None,
            events,
            sender,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn has_all_started(&self) -> bool {
        self.queued.is_empty() && self.starting.is_empty()
    }

    /// Prepares for a new run of the supervisor: forgets past restarts, and queues every child.
    pub(super) fn reset(&mut self) {
        (self.halting_from, self.draining) = (None, None);
        for entry in self.entries.values_mut() {
            (entry.history, entry.last_exit) = (RestartHistory::default(), Exit::Killed);
        }
        Vec::from_iter(self.entries.keys().copied()).into_iter().for_each(|id| self.enqueue(id));
    }

    /// Queues a child for a launch without backoff.
    fn enqueue(&mut self, id: ChildId) {
        self.queued.insert(id, Duration::ZERO);
        if let Some(entry) = self.entries.get(&id) {
            let waker = KillWaker { events: self.sender.clone(), id };
            entry.child.wake_on_kill(Waker::from(Arc::new(waker)));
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
            // The task is out of budget. Acting before all events are read could start children out
            // of order.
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

    /// Applies an event. Returns the child and its exit if the event calls for a restart.
    fn record(&mut self, event: Event) -> Option<(ChildId, Exit)> {
        match event {
            Event::Adopt(child) => {
                let entry =
                    Entry { child, history: RestartHistory::default(), last_exit: Exit::Killed };
                self.entries.insert(self.next_id, entry);
                self.enqueue(self.next_id);
                self.next_id += 1;
            }
            Event::Started(id) => drop(self.starting.remove(&id)),
            Event::Killed(id) => {
                if self.entries.get(&id)?.child.is_killed() {
                    self.queued.remove(&id)?;
                    self.entries.remove(&id)?.child.end(Exit::Killed);
                }
            }
            Event::Exited(id, exit) => {
                self.starting.remove(&id);
                self.running.remove(&id);
                let entry = self.entries.get_mut(&id)?;
                if entry.child.restarts_after(&exit) {
                    entry.last_exit =
                        if let Exit::Normal = exit { Exit::Killed } else { exit.clone() };
                    self.enqueue(id);
                    // An interruption is the supervisor's own doing, and counts against nobody.
                    return (!matches!(exit, Exit::Killed)).then_some((id, exit));
                }
                self.entries.remove(&id)?.child.end(exit);
            }
        }
        None
    }

    /// Plans the restart of a child and of the siblings that the strategy names, or fails if the
    /// child has passed its limit.
    fn recover(&mut self, id: ChildId, exit: &Exit) -> Result<()> {
        let Some(Entry { child, history, .. }) = self.entries.get_mut(&id) else {
            return Ok(());
        };
        let (mailbox, policy) = (child.subject(), child.policy());
        let Some(pause) = history.try_restart(policy) else {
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
    fn halt_next(&mut self, first: ChildId) -> bool {
        let last = self.running.range(first..).next_back();
        last.and_then(|id| self.entries.get(id)).map(|entry| entry.child.interrupt()).is_none()
    }

    /// Launches the queued children: all at once for `OneForOne`, and otherwise one at a time.
    fn launch_queued(&mut self) {
        while (self.strategy == Strategy::OneForOne || self.starting.is_empty())
            && let Some((id, pause)) = self.queued.pop_first()
            && let Some(entry) = self.entries.get_mut(&id)
        {
            entry.last_exit = Exit::Killed;
            self.starting.insert(id);
            self.running.insert(id);
            entry.child.launch(pause, Reporter::new(self.sender.clone(), id));
        }
    }

    /// Stops the last child, and kills it once its grace is over.
    fn drain_last(&mut self, cx: &mut Context<'_>) {
        let Some((&last, Entry { child, .. })) = self.entries.last_key_value() else {
            return;
        };
        // A running nested supervisor limits its own children's time, so it gets no timer.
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

impl Drop for Children {
    fn drop(&mut self) {
        while let Some((_, entry)) = self.entries.pop_last() {
            entry.child.end(entry.last_exit);
        }
    }
}
