//! The one-shot channel through which a request is answered.
//!
//! An answer given in a block is pending, like a message. The first that is not annihilated counts.

use std::task::{Poll, Waker, ready};

use smallvec::SmallVec;
use tracing::Span;

use crate::mailbox::cell::{Asker, Origin};
use crate::txn::{Deferred, Event, Notifiable, Role, Txn, TxnLog};
use crate::util::debugging;
use crate::util::in_place::overwrite;
use crate::util::sync::{Arc, Mutex};
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// An answer that is pending, or that could not use the `stable` slot.
struct Answer<R> {
    value: R,
    seq: u64,
    /// Present while the answering block is uncommitted.
    origin: Option<Origin>,
}

/// What the channel's lock guards.
struct State<R> {
    /// The usual answer: the first one, from no block that could take it back.
    stable: Option<R>,
    /// The asker's. Absent once woken.
    waker: Option<Waker>,
    /// How many `Reply` handles exist.
    replies: u32,
    /// The asker has taken its result, so later answers are dropped.
    is_finished: bool,
    provisional: Option<Box<Provisional<R>>>,
}

/// The state that only a request with pending answers, kept replies or a failure needs.
struct Provisional<R> {
    /// In order of arrival. Each counts if the pending ones before it are annihilated.
    answers: SmallVec<[Answer<R>; 1]>,
    last_seq: u64,
    /// How many `Reply` handles lie in messages that ended blocks keep for a put-back. Those cannot
    /// answer unless the block aborts.
    idle_copies: u32,
    /// Why the mailbox rejected the request.
    failure: Option<Error>,
}

impl<R> State<R> {
    fn provisional(&mut self) -> &mut Provisional<R> {
        let (answers, failure) = (SmallVec::new(), None);
        self.provisional.get_or_insert_with(|| {
            Box::new(Provisional { answers, last_seq: 0, idle_copies: 0, failure })
        })
    }

    fn is_answered(&self) -> bool {
        self.stable.is_some()
            || self.provisional.as_ref().is_some_and(|provisional| !provisional.answers.is_empty())
    }

    fn has_failed(&self) -> bool {
        self.provisional.as_ref().is_some_and(|provisional| provisional.failure.is_some())
    }

    /// Whether there is no answer, and no `Reply` is left that could give one.
    fn is_unanswerable(&self) -> bool {
        let idle_copies =
            self.provisional.as_ref().map_or(0, |provisional| provisional.idle_copies);
        self.replies == idle_copies && !self.is_answered()
    }

    /// Whether the asker should look: there is an answer, perhaps pending, or none will come.
    fn is_ready(&self) -> bool {
        self.is_answered() || self.has_failed() || self.is_unanswerable()
    }

    /// Adds an answer, pending if there is a `log`, and returns its number.
    fn add_provisional(&mut self, value: R, log: Option<&TxnLog>) -> u64 {
        let origin =
            log.map(|log| Origin { txn: log.txn.clone(), scope: log.scopes.current, call: None });
        let provisional = self.provisional();
        provisional.last_seq += 1;
        provisional.answers.push(Answer { value, seq: provisional.last_seq, origin });
        provisional.last_seq
    }

    fn register(&mut self, waker: &Waker) {
        match &mut self.waker {
            Some(known) => known.clone_from(waker),
            empty => *empty = Some(waker.clone()),
        }
    }
}

/// The channel between one ask and its `Reply` handles.
pub(in crate::mailbox) struct Answers<R> {
    state: Mutex<State<R>>,
    /// Converts to a trait object. Stored, so that `Reply` needs no bounds on `R`, which a
    /// request's derived `Clone` would lack.
    erase: fn(Arc<Self>) -> Arc<dyn Notifiable>,
    /// The asker's span, kept open so that the handler's span can be linked to it.
    span: Option<Box<Span>>,
}

impl<R> Answers<R> {
    /// Identifies the ask among a block's calls.
    pub(in crate::mailbox) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(in crate::mailbox) fn notifiable(self: &Arc<Self>) -> Arc<dyn Notifiable> {
        (self.erase)(self.clone())
    }

    pub(in crate::mailbox) fn add_reply(&self) {
        self.state.lock().replies += 1;
    }

    /// Counts the drop of a `Reply`, and wakes the asker if nobody can answer any more.
    pub(in crate::mailbox) fn remove_reply(&self) {
        let mut wakers = Wakers::default();
        let mut state = self.state.lock();
        state.replies -= 1;
        if state.is_unanswerable() {
            wakers.extend(state.waker.take());
        }
    }

    /// Consumes one `Reply` to give an answer. Returns `value` if the answer comes too late.
    #[inline]
    pub(in crate::mailbox) fn answer(
        self: &Arc<Self>,
        value: R,
        log: Option<&mut TxnLog>,
    ) -> Option<R> {
        // If the handler of this very ask is rolled back, the asker never looks at its answer.
        // So that answer needs no entry in the log, and the server wakes the asker at the end.
        let is_own = log.as_ref().is_some_and(|log| log.is_handling(self.address()));
        let log = log.filter(|_| !is_own);
        let mut state = self.state.lock();
        state.replies -= 1;
        if state.is_finished || state.stable.is_some() {
            return Some(value);
        }
        let waker = state.waker.take_if(|_| !is_own);
        if log.is_none() && state.provisional.is_none() {
            overwrite(&mut state.stable, Some(value));
            drop(state);
        } else {
            let seq = state.add_provisional(value, log.as_deref());
            drop(state);
            log.into_iter().for_each(|log| log.note_mail(self.notifiable(), seq, Role::Sent));
        }
        waker.into_iter().for_each(Waker::wake);
        None
    }
}

impl<R: Send + 'static> Answers<R> {
    /// A channel that already counts one `Reply`, which the caller must make.
    #[inline(always)]
    pub(in crate::mailbox) fn new(waker: &Waker) -> Arc<Self> {
        let span = debugging::is_enabled().then(current_span);
        let waker = Some(waker.clone());
        let state =
            State { stable: None, waker, replies: 1, is_finished: false, provisional: None };
        Arc::new(Self { state: Mutex::new(state), erase: |answers| answers, span })
    }

    /// Has the next change wake `waker`, even if an answer is there already.
    pub(in crate::mailbox) fn register(&self, waker: &Waker) {
        self.state.lock().register(waker);
    }

    /// Registers `waker`, and is ready if there may be a result. Gives whether the mailbox rejected
    /// the request.
    pub(in crate::mailbox) fn poll_ready(&self, waker: &Waker) -> Poll<bool> {
        let mut state = self.state.lock();
        state.register(waker);
        if state.is_ready() { Poll::Ready(state.has_failed()) } else { Poll::Pending }
    }

    /// Takes the answer. A block takes a pending one too, and comes to depend on its sender.
    #[inline(always)]
    pub(in crate::mailbox) fn poll_answer(
        &self,
        log: Option<&mut TxnLog>,
        waker: &Waker,
    ) -> Poll<Result<R>> {
        let mut state = self.state.lock();
        if let Some(answer) = state.stable.take() {
            state.is_finished = true;
            return Poll::Ready(Ok(answer));
        }
        drop(state);
        // Taken apart and put together, so that the common case needs no room on the stack.
        Poll::Ready(Ok(ready!(self.poll_provisional(log, waker))?))
    }

    /// The slow path of `poll_answer`: pending answers and failures.
    #[inline(never)]
    fn poll_provisional(&self, log: Option<&mut TxnLog>, waker: &Waker) -> Poll<Result<R>> {
        let mut deferred = Deferred::new();
        let mut state = self.state.lock();
        let first = state.provisional.as_ref().and_then(|provisional| provisional.answers.first());
        let sender = first.and_then(|answer| answer.origin.as_ref()).zip(log.as_deref());
        if sender.is_some_and(|(origin, log)| origin.txn.id() != log.txn.id()) {
            // The graph comes before this channel in the lock order.
            drop(state);
            deferred.graph();
            state = self.state.lock();
        }
        let accept = |answer: &Answer<R>| match (&answer.origin, log) {
            (None, _) => true,
            (Some(origin), Some(log)) => origin.add_dependent(log, &mut deferred),
            (Some(_), None) => false,
        };
        let answer = state.stable.take().or_else(|| {
            let answers = &mut state.provisional.as_mut()?.answers;
            answers.first().is_some_and(accept).then(|| answers.remove(0).value)
        });
        let result = match answer {
            Some(answer) => Ok(answer),
            None if state.is_ready() && !state.is_answered() => {
                let failure =
                    state.provisional.as_mut().and_then(|provisional| provisional.failure.take());
                Err(failure.unwrap_or(Error::NoReply))
            }
            None => {
                state.register(waker);
                return Poll::Pending;
            }
        };
        state.is_finished = true;
        Poll::Ready(result)
    }
}

#[cold]
fn current_span() -> Box<Span> {
    Box::new(Span::current())
}

impl<R: Send + 'static> Asker for Answers<R> {
    fn fail(&self, error: Error) {
        let mut wakers = Wakers::default();
        let mut state = self.state.lock();
        let _earlier = state.provisional().failure.replace(error);
        wakers.extend(state.waker.take());
        drop(state);
    }

    fn take_waker(&self) -> Option<Waker> {
        self.state.lock().waker.take()
    }

    fn span(&self) -> Option<tracing::Id> {
        self.span.as_ref()?.id()
    }
}

impl<R: Send + 'static> Notifiable for Answers<R> {
    fn notify(&self, seq: u64, event: Event, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        let mut state = self.state.lock();
        let provisional = state.provisional();
        let at = provisional.answers.iter().position(|answer| answer.seq == seq);
        match (event, at) {
            (Event::Stable, Some(at)) => provisional.answers[at].origin = None,
            (Event::Annihilated, Some(at)) => {
                let annihilated = provisional.answers.remove(at);
                deferred.later(move || drop(annihilated));
            }
            (Event::KeptIdle, _) => provisional.idle_copies += 1,
            (Event::KeptLive, _) => provisional.idle_copies -= 1,
            _ => {}
        }
        if state.is_ready() {
            deferred.wakers.extend(state.waker.take());
        }
        None
    }
}
