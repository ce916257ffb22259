//! What becomes of a message that will never be handled.

use std::any::{Any, type_name};
use std::fmt;
use std::sync::atomic::AtomicU64;

use crossbeam_channel::{Receiver, Sender, TrySendError};
use parking_lot::RwLock;

use super::cell::{Cell, Message};
use crate::Error;
use crate::txn::{Name, Subject};
use crate::util::sync::{Arc, Relaxed};

/// A plain lock that loom does not model, since subscribers order nothing in the engine.
static SUBSCRIBERS: RwLock<Vec<Arc<Subscriber>>> = RwLock::new(Vec::new());

/// The sending side of one `DeadLetters`.
struct Subscriber {
    letters: Sender<DeadLetter>,
    /// How many letters found the channel full.
    overflow: AtomicU64,
}

/// A subscription to the one-way messages, of every mailbox, that will never be handled.
///
/// A message gets here if its mailbox ends first, its handler fails, or it keeps crashing a
/// supervised transactor. A request never does: its asker gets the error. Each subscription has
/// its own copy of each letter, and dropping it disconnects its channel.
///
/// ```
/// use transactors::{DeadLetters, Error};
///
/// let dead_letters = DeadLetters::subscribe(64);
/// let (addr, mailbox) = transactors::mailbox();
/// addr.try_send("too late")?;
/// drop(mailbox);
///
/// let letter = std::thread::spawn(move || dead_letters.receiver().recv()).join().unwrap()?;
/// assert!(matches!(letter.cause(), Error::Closed));
/// assert_eq!(letter.message::<&str>(), Some(&"too late"));
/// # Ok::<_, Box<dyn std::error::Error>>(())
/// ```
#[must_use = "dropping it ends the subscription"]
pub struct DeadLetters {
    subscriber: Arc<Subscriber>,
    receiver: Receiver<DeadLetter>,
}

impl DeadLetters {
    /// Collects the dead letters from now on, in a channel that holds `capacity` of them.
    ///
    /// Keep draining it: a letter in it keeps alive any `Addr` or `Reply` inside its message.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero, or too large to allocate: the channel reserves all its room at once.
    #[track_caller]
    pub fn subscribe(capacity: usize) -> Self {
        assert!(capacity > 0, "a channel of dead letters needs a capacity of at least 1");
        let (letters, receiver) = crossbeam_channel::bounded(capacity);
        let subscriber = Arc::new(Subscriber { letters, overflow: AtomicU64::new(0) });
        SUBSCRIBERS.write().push(subscriber.clone());
        Self { subscriber, receiver }
    }

    /// The channel, of `crossbeam-channel` 0.5. Its `recv` blocks, so call that from a plain thread,
    /// and `try_recv` from a task.
    pub fn receiver(&self) -> &Receiver<DeadLetter> {
        &self.receiver
    }

    /// How many letters were dropped because the channel was full.
    pub fn overflow(&self) -> u64 {
        self.subscriber.overflow.load(Relaxed)
    }
}

impl Drop for DeadLetters {
    fn drop(&mut self) {
        SUBSCRIBERS.write().retain(|other| !Arc::ptr_eq(other, &self.subscriber));
    }
}

impl fmt::Debug for DeadLetters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("DeadLetters");
        fields.field("len", &self.receiver.len()).field("overflow", &self.overflow()).finish()
    }
}

/// A message that will never be handled, and why. See [`DeadLetters`].
pub struct DeadLetter {
    message: Box<dyn Any + Send>,
    message_type: &'static str,
    method: Option<&'static str>,
    mailbox: Subject,
    cause: Error,
}

impl DeadLetter {
    /// [`Error::Closed`] if the mailbox ended first. Otherwise the error or panic that it caused.
    pub fn cause(&self) -> &Error {
        &self.cause
    }

    /// The [name](crate::Options::name) of the transactor that it was sent to, if that has one.
    /// One with methods goes by the name of its type.
    pub fn recipient(&self) -> Option<&str> {
        match &self.mailbox {
            Subject::Mailbox(Name::Static(name)) => Some(name),
            Subject::Mailbox(Name::Shared(name)) => Some(name),
            _ => None,
        }
    }

    /// The `#[mail]` method that it was for, such as `"Account::deposit"`.
    pub fn method(&self) -> Option<&str> {
        self.method
    }

    /// The message, if it is an `M`. For a `#[mail]` method it is the tuple of the arguments.
    pub fn message<M: 'static>(&self) -> Option<&M> {
        self.message.downcast_ref()
    }
}

impl fmt::Display for DeadLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { message_type, mailbox, cause, .. } = self;
        match self.method {
            Some(method) => write!(f, "mail for `{method}` was not handled: {cause}"),
            None => write!(f, "a `{message_type}` for {mailbox} was not handled: {cause}"),
        }
    }
}

impl fmt::Debug for DeadLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadLetter")
            .field("message_type", &self.message_type)
            .field("recipient", &self.recipient())
            .field("method", &self.method)
            .field("cause", &self.cause)
            .finish_non_exhaustive()
    }
}

/// Fails the ask if the cell is a request, and otherwise reports a dead letter. No lock may be
/// held.
pub(crate) fn reject<M: Message>(cell: Cell<M>, mailbox: &Subject, cause: Error) {
    match &cell.asker {
        Some(asker) => asker.fail(cause),
        None => report(cell.message, mailbox, cause),
    }
}

/// Logs a dead letter and sends it to every subscriber. No lock may be held.
pub(crate) fn report<M: Message>(message: M, mailbox: &Subject, cause: Error) {
    report_for(None, message, M::clone, mailbox, cause);
}

/// Like `report`, for a message that may be the arguments of a `method` and that `copy` clones.
pub(crate) fn report_for<M: Send + 'static>(
    method: Option<&'static str>,
    message: M,
    copy: fn(&M) -> M,
    mailbox: &Subject,
    cause: Error,
) {
    match cause {
        Error::Closed => tracing::debug!(%mailbox, method, %cause, "dead letter"),
        _ => tracing::warn!(%mailbox, method, %cause, "dead letter"),
    }
    // Copied out of the lock, since cloning or dropping a message may report another dead letter.
    let subscribers = SUBSCRIBERS.read().clone();
    let mut messages: Vec<_> = (1..subscribers.len()).map(|_| copy(&message)).collect();
    messages.push(message);
    for (subscriber, message) in subscribers.iter().zip(messages) {
        let letter = DeadLetter {
            message: Box::new(message),
            message_type: type_name::<M>(),
            method,
            mailbox: mailbox.clone(),
            cause: cause.clone(),
        };
        if let Err(TrySendError::Full(_)) = subscriber.letters.try_send(letter) {
            subscriber.overflow.fetch_add(1, Relaxed);
        }
    }
}
