//! The one-message mailbox through which a request is answered.

use std::cell::RefCell;
use std::fmt;
use std::task::{Poll, Waker};

use tracing::{Level, Span};

use super::cell::{Asker, Origin};
use crate::sync::{Arc, Mutex, per_thread};
use crate::txn::notifiable::{Event, Notifiable};
use crate::txn::{Dependency, Effects, Log, Phase, Role, Txn, Wakers, context};
use crate::{Error, Result};

type Spares = smallvec::SmallVec<[Arc<dyn Notifiable>; 1]>;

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

struct Answer<R> {
    value: R,
    seq: u64,
    origin: Option<Origin>,
}

struct State<R> {
    first: Option<Answer<R>>,
    /// Answers that count if the pending ones before them are annihilated.
    later: Vec<Answer<R>>,
    answers: u32,
    replies: u32,
    /// How many of the replies lie in copies that only an abort would bring back.
    idle_spares: u32,
    is_over: bool,
    failure: Option<Error>,
    waker: Option<Waker>,
}

impl<R> State<R> {
    fn is_hopeless(&self) -> bool {
        self.first.is_none() && self.replies == self.idle_spares
    }

    fn wake_if_hopeless(&mut self, wakers: &mut Wakers) {
        if self.is_hopeless() {
            wakers.extend(self.waker.take());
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
    #[inline]
    pub(super) fn new(waker: Waker) -> (Arc<Self>, Reply<R>) {
        let state = State {
            first: None,
            later: Vec::new(),
            answers: 0,
            replies: 1,
            idle_spares: 0,
            is_over: false,
            failure: None,
            waker: Some(waker),
        };
        let span = tracing::level_enabled!(Level::DEBUG).then(|| Box::new(Span::current()));
        let slot = Arc::new(Self { state: Mutex::new(state), erase: |slot| slot, span });
        (slot.clone(), Reply { slot: Some(slot) })
    }

    /// Has `waker` woken by the next change, whatever the slot holds now.
    pub(super) fn listen(&self, waker: &Waker) {
        self.state.lock().waker = Some(waker.clone());
    }

    /// Takes the answer. A block takes a pending one too, and comes to depend on its sender.
    pub(super) fn poll_answer(&self, log: Option<&mut Log>, waker: &Waker) -> Poll<Result<R>> {
        let mut fx = Effects::new();
        let mut state = self.state.lock();
        let is_foreign = |state: &State<R>| {
            let origin = state.first.as_ref().and_then(|answer| answer.origin.as_ref());
            origin.zip(log.as_deref()).is_some_and(|(origin, log)| origin.txn.id() != log.txn.id())
        };
        if is_foreign(&state) {
            drop(state);
            fx.graph();
            state = self.state.lock();
        }
        let accept = |answer: &mut Answer<R>| match (&answer.origin, log) {
            (None, _) => true,
            (Some(origin), Some(log)) => origin.bind(log, &mut fx),
            (Some(_), None) => false,
        };
        let result = match state.first.take_if(accept) {
            Some(answer) => Ok(answer.value),
            None if state.first.is_none() && state.failure.is_some() || state.is_hopeless() => {
                Err(state.failure.take().unwrap_or(Error::NoReply))
            }
            None => {
                match &mut state.waker {
                    Some(known) => known.clone_from(waker),
                    empty => *empty = Some(waker.clone()),
                }
                return Poll::Pending;
            }
        };
        state.is_over = true;
        Poll::Ready(result)
    }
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
        let _earlier = state.failure.replace(error);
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
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let mut annihilated = None;
        match event {
            Event::Stable => {
                let mut answers = state.first.iter_mut().chain(&mut state.later);
                answers.find(|answer| answer.seq == seq).map(|answer| answer.origin.take());
            }
            Event::Annihilated => {
                annihilated = state.first.take_if(|answer| answer.seq == seq);
                if annihilated.is_none() {
                    annihilated = state.later.extract_if(.., |answer| answer.seq == seq).next();
                } else if !state.later.is_empty() {
                    state.first = Some(state.later.remove(0));
                }
            }
            Event::SpareIdle => state.idle_spares += 1,
            Event::SpareLive => state.idle_spares -= 1,
            Event::Consumed | Event::PutBack { .. } => {}
        }
        if state.first.is_some() || state.is_hopeless() || state.failure.is_some() {
            fx.wakers.extend(state.waker.take());
        }
        drop(guard);
        if let Some(answer) = annihilated {
            fx.discard(answer.value);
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
    pub fn send(mut self, value: R) {
        let _unwanted = context::with(|log| {
            let Some(slot) =
                self.slot.take_if(|_| log.as_ref().is_none_or(|log| !log.is_aborted()))
            else {
                return Some(value);
            };
            let mut wakers = Wakers::default();
            let mut state = slot.state.lock();
            state.replies -= 1;
            if state.is_over {
                return Some(value);
            }
            state.answers = state.answers.wrapping_add(1);
            let seq = u64::from(state.answers);
            // If the handler of this very ask is rolled back, the asker never looks at its answer.
            // So that answer needs no entry in the log, and the server wakes the asker at the end.
            let is_own = log.as_ref().is_some_and(|log| log.is_handling(slot.address()));
            let mut log = log.filter(|_| !is_own);
            let origin = log.as_mut().map(|log| Origin {
                txn: log.handle(),
                scope: log.scopes.current,
                call: None,
            });
            match &mut state.first {
                Some(_) => state.later.push(Answer { value, seq, origin }),
                first => *first = Some(Answer { value, seq, origin }),
            }
            wakers.extend(state.waker.take_if(|_| !is_own));
            drop(state);
            if let Some(log) = log {
                log.note_mail((slot.erase)(slot), seq, Role::Sent);
            }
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
    fn drop(&mut self) {
        if let Some(slot) = &self.slot {
            let mut wakers = Wakers::default();
            let mut state = slot.state.lock();
            state.replies -= 1;
            state.wake_if_hopeless(&mut wakers);
        }
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
