//! The one-message mailbox through which a request is answered.

use std::cell::RefCell;
use std::fmt;
use std::task::{Poll, Waker, ready};

use smallvec::SmallVec;
use tracing::{Level, Span};

use super::cell::{Asker, Origin};
use crate::in_place::overwrite;
use crate::sync::{Arc, Mutex, per_thread};
use crate::txn::notifiable::{Event, Notifiable};
use crate::txn::{Dependency, Effects, Log, Phase, Role, Txn, Wakers, context};
use crate::{Error, Result};

type Spares = SmallVec<[Arc<dyn Notifiable>; 1]>;

per_thread! {
    /// While a message is being copied for a block: the replies found inside it.
    static COPIED: RefCell<Option<Spares>> = RefCell::new(None);
}

/// Clones a message whose original is kept for a put-back. The replies inside the original are
/// logged as spares, so that they stop counting as a hope of an answer when the block ends.
#[inline]
pub(super) fn copy_for<M: Clone>(log: &mut Log, message: &M) -> M {
    struct Collecting<'a>(&'a mut Log);
    impl Drop for Collecting<'_> {
        fn drop(&mut self) {
            for reply in COPIED.try_with(RefCell::take).ok().flatten().into_iter().flatten() {
                self.0.note_mail(reply, 0, Role::Spare);
            }
        }
    }
    if !std::mem::needs_drop::<M>() {
        return message.clone();
    }
    let _ = COPIED.try_with(|copied| copied.replace(Some(Spares::new())));
    let _collecting = Collecting(log);
    message.clone()
}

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
    idle_spares: u32,
    failure: Option<Error>,
}

impl<R> State<R> {
    fn doubts(&mut self) -> &mut Doubts<R> {
        let (answers, failure) = (SmallVec::new(), None);
        self.doubts.get_or_insert_with(|| {
            Box::new(Doubts { answers, last_seq: 0, idle_spares: 0, failure })
        })
    }

    fn is_answered(&self) -> bool {
        self.firm.is_some() || self.doubts.as_ref().is_some_and(|doubts| !doubts.answers.is_empty())
    }

    fn has_failed(&self) -> bool {
        self.doubts.as_ref().is_some_and(|doubts| doubts.failure.is_some())
    }

    fn is_hopeless(&self) -> bool {
        let idle_spares = self.doubts.as_ref().map_or(0, |doubts| doubts.idle_spares);
        self.replies == idle_spares && !self.is_answered()
    }

    fn has_news(&self) -> bool {
        self.is_answered() || self.has_failed() || self.is_hopeless()
    }

    /// Adds an answer, pending if there is a `log`, and returns its number.
    fn add_doubtful(&mut self, value: R, log: Option<&Log>) -> u64 {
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

pub(super) struct Slot<R> {
    state: Mutex<State<R>>,
    /// Lets `Reply` do without bounds on `R`, which a derived `Clone` of a request would lack.
    erase: fn(Arc<Self>) -> Arc<dyn Notifiable>,
    /// The asker's, kept open so that the handler's span can be linked to it.
    span: Option<Box<Span>>,
}

impl<R> Slot<R> {
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl<R: Send + 'static> Slot<R> {
    #[inline(always)]
    pub(super) fn new(waker: &Waker) -> (Arc<Self>, Reply<R>) {
        let span = tracing::level_enabled!(Level::DEBUG).then(current_span);
        let waker = Some(waker.clone());
        let state = State { firm: None, waker, replies: 1, is_over: false, doubts: None };
        let slot = Arc::new(Self { state: Mutex::new(state), erase: |slot| slot, span });
        (slot.clone(), Reply { slot: Some(slot) })
    }

    /// Has `waker` woken by the next change, whatever the slot holds now.
    pub(super) fn listen(&self, waker: &Waker) {
        self.state.lock().listen(waker);
    }

    /// Listens, and is ready if there may be an outcome. Gives whether the mailbox refused the request.
    pub(super) fn poll_news(&self, waker: &Waker) -> Poll<bool> {
        let mut state = self.state.lock();
        state.listen(waker);
        if state.has_news() { Poll::Ready(state.has_failed()) } else { Poll::Pending }
    }

    /// Takes the answer. A block takes a pending one too, and comes to depend on its sender.
    #[inline(always)]
    pub(super) fn poll_answer(&self, log: Option<&mut Log>, waker: &Waker) -> Poll<Result<R>> {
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
    fn poll_doubtful(&self, log: Option<&mut Log>, waker: &Waker) -> Poll<Result<R>> {
        let mut fx = Effects::new();
        let mut state = self.state.lock();
        let first = state.doubts.as_ref().and_then(|doubts| doubts.answers.first());
        let sender = first.and_then(|answer| answer.origin.as_ref()).zip(log.as_deref());
        if sender.is_some_and(|(origin, log)| origin.txn.id() != log.txn.id()) {
            drop(state);
            fx.graph();
            state = self.state.lock();
        }
        let accept = |answer: &Answer<R>| match (&answer.origin, log) {
            (None, _) => true,
            (Some(origin), Some(log)) => origin.bind(log, &mut fx),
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

impl Origin {
    /// Makes the block of `log` depend on this sender. Returns false if the sender has aborted.
    /// Needs the graph's lock, unless the sender is that block itself.
    pub(super) fn bind(&self, log: &Log, fx: &mut Effects) -> bool {
        if self.txn.id() == log.txn.id() {
            return true;
        }
        let graph = fx.graph();
        let phase = graph.pin(&self.txn);
        graph.depend(&log.txn, log.scopes.current, &self.txn, Dependency::Message(self.scope));
        phase != Phase::Aborted
    }
}

impl<R: Send + 'static> Asker for Slot<R> {
    fn fail(&self, error: Error) {
        let mut wakers = Wakers::default();
        let mut state = self.state.lock();
        let _earlier = state.doubts().failure.replace(error);
        wakers.extend(state.waker.take());
        drop(state);
    }

    fn wake(&self) {
        let waker = self.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    fn span(&self) -> Option<tracing::Id> {
        self.span.as_ref()?.id()
    }
}

impl<R: Send + 'static> Notifiable for Slot<R> {
    fn notify(&self, seq: u64, event: Event, fx: &mut Effects) -> Option<Arc<Txn>> {
        let mut state = self.state.lock();
        let doubts = state.doubts();
        let at = doubts.answers.iter().position(|answer| answer.seq == seq);
        match (event, at) {
            (Event::Stable, Some(at)) => doubts.answers[at].origin = None,
            (Event::Annihilated, Some(at)) => {
                let annihilated = doubts.answers.remove(at);
                fx.later(move || drop(annihilated));
            }
            (Event::SpareIdle, _) => doubts.idle_spares += 1,
            (Event::SpareLive, _) => doubts.idle_spares -= 1,
            _ => {}
        }
        if state.has_news() {
            fx.wakers.extend(state.waker.take());
        }
        None
    }
}

/// The way to answer an [`ask`](crate::Addr::ask). Put it in the request.
///
/// It can be cloned, stored and passed on; the first answer wins. An answer given inside a block
/// counts only if the block commits. Once every clone has been dropped without an answer, the asker
/// gets [`Error::NoReply`].
pub struct Reply<R> {
    /// Absent only once `send` has taken it.
    slot: Option<Arc<Slot<R>>>,
}

impl<R> Reply<R> {
    /// Answers the request. If it has been answered, or the asker has left, `value` is dropped.
    #[inline]
    pub fn send(mut self, value: R) {
        let _unwanted = context::with(|log| {
            let Some(slot) =
                self.slot.take_if(|_| log.as_ref().is_none_or(|log| !log.is_aborted()))
            else {
                return Some(value);
            };
            // If the handler of this very ask is rolled back, the asker never looks at its answer.
            // So that answer needs no entry in the log, and the server wakes the asker at the end.
            let is_own = log.as_ref().is_some_and(|log| log.is_handling(slot.address()));
            let log = log.filter(|_| !is_own);
            let mut state = slot.state.lock();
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
                log.into_iter()
                    .for_each(|log| log.note_mail((slot.erase)(slot.clone()), seq, Role::Sent));
            }
            waker.into_iter().for_each(Waker::wake);
            None
        });
    }
}

impl<R> Clone for Reply<R> {
    fn clone(&self) -> Self {
        if let Some(slot) = &self.slot {
            slot.state.lock().replies += 1;
            let _ = COPIED.try_with(|copied| {
                if let Some(copied) = &mut *copied.borrow_mut() {
                    copied.push((slot.erase)(slot.clone()));
                }
            });
        }
        let slot = self.slot.clone();
        Self { slot }
    }
}

impl<R> Drop for Reply<R> {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = &self.slot {
            let mut wakers = Wakers::default();
            let mut state = slot.state.lock();
            state.replies -= 1;
            if state.is_hopeless() {
                wakers.extend(state.waker.take());
            }
        }
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
