//! The one-message mailbox through which a request is answered.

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

/// An answer that was given in a block, or after one that was.
struct Answer<R> {
    value: R,
    seq: u64,
    origin: Option<Origin>,
}

struct State<R> {
    /// The usual answer: the first, and from no block that could take it back.
    firm: Option<R>,
    waker: Option<Waker>,
    replies: u32,
    is_over: bool,
    doubts: Option<Box<Doubts<R>>>,
}

/// What only a request that meets a failure or another block needs.
struct Doubts<R> {
    /// Each counts if the pending ones before it are annihilated.
    answers: SmallVec<[Answer<R>; 1]>,
    last_seq: u64,
    /// How many of the replies lie in copies that only an abort would bring back.
    idle_copies: u32,
    failure: Option<Error>,
}

impl<R> State<R> {
    fn doubts(&mut self) -> &mut Doubts<R> {
        let (answers, failure) = (SmallVec::new(), None);
        self.doubts.get_or_insert_with(|| {
            Box::new(Doubts { answers, last_seq: 0, idle_copies: 0, failure })
        })
    }

    fn is_answered(&self) -> bool {
        self.firm.is_some() || self.doubts.as_ref().is_some_and(|doubts| !doubts.answers.is_empty())
    }

    fn has_failed(&self) -> bool {
        self.doubts.as_ref().is_some_and(|doubts| doubts.failure.is_some())
    }

    fn is_hopeless(&self) -> bool {
        let idle_copies = self.doubts.as_ref().map_or(0, |doubts| doubts.idle_copies);
        self.replies == idle_copies && !self.is_answered()
    }

    fn has_news(&self) -> bool {
        self.is_answered() || self.has_failed() || self.is_hopeless()
    }

    /// Adds an answer, pending if there is a `log`, and returns its number.
    fn add_doubtful(&mut self, value: R, log: Option<&TxnLog>) -> u64 {
        let origin =
            log.map(|log| Origin { txn: log.txn.clone(), scope: log.scopes.current, call: None });
        let doubts = self.doubts();
        doubts.last_seq += 1;
        doubts.answers.push(Answer { value, seq: doubts.last_seq, origin });
        doubts.last_seq
    }

    fn listen(&mut self, waker: &Waker) {
        match &mut self.waker {
            Some(known) => known.clone_from(waker),
            empty => *empty = Some(waker.clone()),
        }
    }
}

pub(in crate::mailbox) struct Answers<R> {
    state: Mutex<State<R>>,
    /// Lets `Reply` do without bounds on `R`, which a derived `Clone` of a request would lack.
    erase: fn(Arc<Self>) -> Arc<dyn Notifiable>,
    /// The asker's, kept open so that the handler's span can be linked to it.
    span: Option<Box<Span>>,
}

impl<R> Answers<R> {
    pub(in crate::mailbox) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(in crate::mailbox) fn notifiable(self: &Arc<Self>) -> Arc<dyn Notifiable> {
        (self.erase)(self.clone())
    }

    pub(in crate::mailbox) fn add_reply(&self) {
        self.state.lock().replies += 1;
    }

    pub(in crate::mailbox) fn remove_reply(&self) {
        let mut wakers = Wakers::default();
        let mut state = self.state.lock();
        state.replies -= 1;
        if state.is_hopeless() {
            wakers.extend(state.waker.take());
        }
    }

    /// Uses up one reply. Gives `value` back if it is not wanted.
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
        if state.is_over || state.firm.is_some() {
            return Some(value);
        }
        let waker = state.waker.take_if(|_| !is_own);
        if log.is_none() && state.doubts.is_none() {
            overwrite(&mut state.firm, Some(value));
            drop(state);
        } else {
            let seq = state.add_doubtful(value, log.as_deref());
            drop(state);
            log.into_iter().for_each(|log| log.note_mail(self.notifiable(), seq, Role::Sent));
        }
        waker.into_iter().for_each(Waker::wake);
        None
    }
}

impl<R: Send + 'static> Answers<R> {
    /// It counts one reply, which the caller makes.
    #[inline(always)]
    pub(in crate::mailbox) fn new(waker: &Waker) -> Arc<Self> {
        let span = debugging::is_enabled().then(current_span);
        let waker = Some(waker.clone());
        let state = State { firm: None, waker, replies: 1, is_over: false, doubts: None };
        Arc::new(Self { state: Mutex::new(state), erase: |answers| answers, span })
    }

    /// Has `waker` woken by the next change, whatever has come already.
    pub(in crate::mailbox) fn listen(&self, waker: &Waker) {
        self.state.lock().listen(waker);
    }

    /// Listens, and is ready if there may be an outcome. Gives whether the mailbox refused the request.
    pub(in crate::mailbox) fn poll_news(&self, waker: &Waker) -> Poll<bool> {
        let mut state = self.state.lock();
        state.listen(waker);
        if state.has_news() { Poll::Ready(state.has_failed()) } else { Poll::Pending }
    }

    /// Takes the answer. A block takes a pending one too, and comes to depend on its sender.
    #[inline(always)]
    pub(in crate::mailbox) fn poll_answer(
        &self,
        log: Option<&mut TxnLog>,
        waker: &Waker,
    ) -> Poll<Result<R>> {
        let mut state = self.state.lock();
        if let Some(answer) = state.firm.take() {
            state.is_over = true;
            return Poll::Ready(Ok(answer));
        }
        drop(state);
        // Taken apart and put together, so that the common case needs no room on the stack.
        Poll::Ready(Ok(ready!(self.poll_doubtful(log, waker))?))
    }

    #[inline(never)]
    fn poll_doubtful(&self, log: Option<&mut TxnLog>, waker: &Waker) -> Poll<Result<R>> {
        let mut deferred = Deferred::new();
        let mut state = self.state.lock();
        let first = state.doubts.as_ref().and_then(|doubts| doubts.answers.first());
        let sender = first.and_then(|answer| answer.origin.as_ref()).zip(log.as_deref());
        if sender.is_some_and(|(origin, log)| origin.txn.id() != log.txn.id()) {
            drop(state);
            deferred.graph();
            state = self.state.lock();
        }
        let accept = |answer: &Answer<R>| match (&answer.origin, log) {
            (None, _) => true,
            (Some(origin), Some(log)) => origin.bind(log, &mut deferred),
            (Some(_), None) => false,
        };
        let answer = state.firm.take().or_else(|| {
            let answers = &mut state.doubts.as_mut()?.answers;
            answers.first().is_some_and(accept).then(|| answers.remove(0).value)
        });
        let result = match answer {
            Some(answer) => Ok(answer),
            None if state.has_news() && !state.is_answered() => {
                let failure = state.doubts.as_mut().and_then(|doubts| doubts.failure.take());
                Err(failure.unwrap_or(Error::NoReply))
            }
            None => {
                state.listen(waker);
                return Poll::Pending;
            }
        };
        state.is_over = true;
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
        let _earlier = state.doubts().failure.replace(error);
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
        let doubts = state.doubts();
        let at = doubts.answers.iter().position(|answer| answer.seq == seq);
        match (event, at) {
            (Event::Stable, Some(at)) => doubts.answers[at].origin = None,
            (Event::Annihilated, Some(at)) => {
                let annihilated = doubts.answers.remove(at);
                deferred.later(move || drop(annihilated));
            }
            (Event::KeptIdle, _) => doubts.idle_copies += 1,
            (Event::KeptLive, _) => doubts.idle_copies -= 1,
            _ => {}
        }
        if state.has_news() {
            deferred.wakers.extend(state.waker.take());
        }
        None
    }
}
