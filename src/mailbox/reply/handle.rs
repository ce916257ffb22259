//! `Reply`, the handle that answers a request.

use std::cell::RefCell;
use std::fmt;

use smallvec::SmallVec;

use super::answers::Answers;
use crate::txn::{Notifiable, Role, TxnLog, context};
use crate::util::sync::{Arc, per_thread};

/// The channels of the replies inside a message.
type KeptReplies = SmallVec<[Arc<dyn Notifiable>; 1]>;

per_thread! {
    /// While a message is being copied for a block: the replies found inside it.
    static COPIED: RefCell<Option<KeptReplies>> = RefCell::new(None);
}

/// Clones a message whose original is kept for a put-back. The replies inside the original are
/// logged as kept, so that the asker stops counting on them when the block ends.
#[inline]
pub(in crate::mailbox) fn copy_for<M: Clone>(log: &mut TxnLog, message: &M) -> M {
    /// Logs the collected replies when dropped, so also if `Clone` panics.
    struct Collecting<'a>(&'a mut TxnLog);
    impl Drop for Collecting<'_> {
        fn drop(&mut self) {
            for reply in COPIED.try_with(RefCell::take).ok().flatten().into_iter().flatten() {
                self.0.note_mail(reply, 0, Role::KeptReply);
            }
        }
    }
    if !std::mem::needs_drop::<M>() {
        return message.clone();
    }
    let _ = COPIED.try_with(|copied| copied.replace(Some(KeptReplies::new())));
    let _collecting = Collecting(log);
    message.clone()
}

/// The way to answer an [`ask`](crate::Addr::ask). Put it in the request.
///
/// It can be cloned, stored and passed on; the first answer wins. An answer given inside a block
/// counts only if the block commits. Once every clone has been dropped without an answer, the asker
/// gets [`Error::NoReply`](crate::Error::NoReply).
///
/// A served request that was asked *inside a block* must be answered by its handler: the ask ends
/// with the handler, so a stored reply comes too late. To make such an asker wait, call
/// [`retry`](crate::retry) in the handler.
pub struct Reply<R> {
    /// Absent only once `send` has taken it.
    answers: Option<Arc<Answers<R>>>,
}

impl<R> Reply<R> {
    /// Wraps the `Reply` that `Answers::new` has counted already.
    #[inline]
    pub(in crate::mailbox) fn from_counted(answers: Arc<Answers<R>>) -> Self {
        Self { answers: Some(answers) }
    }

    /// Answers the request. If it has been answered, or the asker has left, `value` is dropped.
    #[inline]
    pub fn send(mut self, value: R) {
        let _unwanted = context::with(|log| {
            match self.answers.take_if(|_| log.as_ref().is_none_or(|log| !log.is_aborted())) {
                Some(answers) => answers.answer(value, log),
                None => Some(value),
            }
        });
    }
}

impl<R> Clone for Reply<R> {
    fn clone(&self) -> Self {
        if let Some(answers) = &self.answers {
            answers.add_reply();
            let _ = COPIED.try_with(|copied| {
                if let Some(copied) = &mut *copied.borrow_mut() {
                    copied.push(answers.notifiable());
                }
            });
        }
        let answers = self.answers.clone();
        Self { answers }
    }
}

impl<R> Drop for Reply<R> {
    #[inline]
    fn drop(&mut self) {
        if let Some(answers) = &self.answers {
            answers.remove_reply();
        }
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
