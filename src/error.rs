//! The errors that operations return.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

/// A result whose error is [`Error`] unless stated otherwise.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a block, or an operation on a mailbox, failed.
// Each payload is one thin pointer, so that a `Result` travels in two registers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// Your own code failed the block, with [`Error::abort`].
    Aborted(Reason),
    /// The other side of the mailbox is gone, or the store has been closed.
    Closed,
    /// A bounded mailbox had no room for a `try_send`.
    Full,
    /// The request can no longer be answered: every copy of its reply has been dropped, or it was
    /// made in a block and its handler ended without answering.
    NoReply,
    /// The method, or the handler of the request, panicked. Holds the panic's message.
    Panicked(Detail),
    /// A chain of calls or asks came back to a transactor that is busy in that chain. Names the chain.
    Deadlock(Detail),
    /// The block made no progress within its stall limit. Names the obstacle and the way out.
    Stalled(Detail),
    /// The block did not commit within its timeout, and was rolled back.
    Timeout,
    /// The library was used in a way that cannot work. Says how.
    Misuse(Detail),
    /// A transactor that has not ended is registered under that name.
    NameTaken(Detail),
    /// The name is registered for another type of message. Names both types.
    WrongType(Detail),
    /// A supervisor gave up on a child that passed its restart limit. Names it and its last exit.
    Escalated(Detail),
    /// A store has failed or refused. Nothing of the block has happened. [`Error::store_kind`] says
    /// what to do about it.
    Store(Detail),
    /// A store could not find out whether it has written the block. In memory it is rolled back.
    /// Repeat a `Store::once` to settle it.
    InDoubt(Detail),
}

/// What to do about an [`Error::Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// The database is down, slow, full or failing over. Try again later.
    Unavailable,
    /// The database has refused this block's data or SQL, as by a constraint or a trigger. No
    /// other block fails for it.
    Rejected,
    /// A key that has to be unique is taken. No other block fails for it.
    Duplicate,
    /// Something that has to exist does not. No other block fails for it.
    NotFound,
    /// A stored value does not fit its type. Mend the value or the program, or remove the value.
    Undecodable,
    /// A newer program has written the value, and can serve this.
    NewerVersion,
    /// It is not a store, or is of a newer format, or the password or rights are wrong.
    Setup,
}

impl Error {
    /// Wraps your own error, or a message, to fail a block with.
    ///
    /// ```
    /// use transactors::Error;
    ///
    /// let error = "12x".parse::<u8>().map_err(Error::abort).unwrap_err();
    /// assert!(error.reason::<std::num::ParseIntError>().is_some());
    /// assert_eq!(Error::abort("sold out").to_string(), "sold out");
    /// ```
    pub fn abort(reason: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self::Aborted(Reason(Arc::new(reason.into())))
    }

    /// The error that was given to [`Error::abort`], if it is an `E`.
    ///
    /// An `Error` that was itself wrapped with [`Error::abort`] is looked through. Other wrappers,
    /// such as `anyhow::Error`, are not: give `abort` the error itself.
    pub fn reason<E: StdError + 'static>(&self) -> Option<&E> {
        let mut error = self;
        while let Self::Aborted(Reason(reason)) = error {
            if let Some(found) = reason.downcast_ref() {
                return Some(found);
            }
            error = reason.downcast_ref()?;
        }
        None
    }

    /// What to do about an [`Error::Store`]. It is `None` for any other error.
    ///
    /// ```
    /// use transactors::{Error, StoreErrorKind};
    ///
    /// fn http_status(error: &Error) -> u16 {
    ///     match error.store_kind() {
    ///         Some(StoreErrorKind::Unavailable) => 503,
    ///         Some(StoreErrorKind::Rejected) => 422,
    ///         _ => 500,
    ///     }
    /// }
    /// assert_eq!(http_status(&Error::Timeout), 500);
    /// ```
    pub fn store_kind(&self) -> Option<StoreErrorKind> {
        match self {
            Self::Store(detail) => detail.0.kind,
            _ => None,
        }
    }

    /// Whether it is [`StoreErrorKind::Unavailable`], and so worth repeating.
    pub fn is_outage(&self) -> bool {
        self.store_kind() == Some(StoreErrorKind::Unavailable)
    }

    /// The database's own code, if it has given one: PostgreSQL's SQLSTATE, such as `23514`, or
    /// SQLite's extended result code in decimal, such as `275`.
    ///
    /// [`source`](StdError::source) leads to the driver's error.
    pub fn sql_state(&self) -> Option<&str> {
        match self {
            Self::Store(detail) | Self::InDoubt(detail) => detail.0.sql_state.as_deref(),
            _ => None,
        }
    }

    /// Whether a store has refused what the block itself has done, so that a repeat would fail too.
    pub(crate) fn is_rejection(&self) -> bool {
        use StoreErrorKind::{Duplicate, NotFound, Rejected};
        matches!(self.store_kind(), Some(Rejected | Duplicate | NotFound))
    }

    pub(crate) fn misuse(text: impl fmt::Display) -> Self {
        Self::Misuse(Detail::new(text))
    }

    pub(crate) fn store(kind: StoreErrorKind, text: impl fmt::Display) -> Self {
        Self::Store(Detail(Arc::new(Explanation { kind: Some(kind), ..Explanation::new(text) })))
    }

    pub(crate) fn unavailable(text: impl fmt::Display) -> Self {
        Self::store(StoreErrorKind::Unavailable, text)
    }

    /// A store's error that has a source, such as a driver's.
    pub(crate) fn database(
        kind: StoreErrorKind,
        text: impl fmt::Display,
        sql_state: Option<String>,
        source: impl StdError + Send + Sync + 'static,
    ) -> Self {
        let (text, kind, source) = (text.to_string(), Some(kind), Some(Arc::new(source) as _));
        Self::Store(Detail(Arc::new(Explanation { text, kind, sql_state, source })))
    }

    /// Says what a store's error is about, and keeps its kind, code and source.
    pub(crate) fn context(self, subject: impl fmt::Display) -> Self {
        let Self::Store(Detail(inner)) = &self else {
            return self;
        };
        let text = format!("{subject}: {}", inner.text);
        Self::Store(Detail(Arc::new(Explanation { text, ..Explanation::clone(inner) })))
    }

    /// The same cause, as the fault of one block.
    pub(crate) fn into_rejection(self) -> Self {
        let Self::Store(Detail(inner)) = &self else {
            return self;
        };
        let kind = Some(StoreErrorKind::Rejected);
        Self::Store(Detail(Arc::new(Explanation { kind, ..Explanation::clone(inner) })))
    }

    /// The same cause, for a write that may have happened all the same.
    pub(crate) fn into_doubt(self) -> Self {
        match self {
            Self::Store(Detail(inner)) => {
                let kind = Some(StoreErrorKind::Unavailable);
                Self::InDoubt(Detail(Arc::new(Explanation { kind, ..Explanation::clone(&inner) })))
            }
            other => Self::unavailable(other).into_doubt(),
        }
    }

    pub(crate) fn in_doubt(text: impl fmt::Display) -> Self {
        Self::unavailable(text).into_doubt()
    }

    /// Logs the stall too, since a caller may swallow the error.
    pub(crate) fn stalled(text: impl fmt::Display) -> Self {
        tracing::warn!("a block has stalled: {text}");
        Self::Stalled(Detail::new(text))
    }

    pub(crate) fn panicked(payload: &(dyn Any + Send)) -> Self {
        Self::Panicked(Detail::new(message_of(payload)))
    }

    pub(crate) fn panicked_in(method: &str, payload: &(dyn Any + Send)) -> Self {
        Self::Panicked(Detail::new(format_args!("{} (in `{method}`)", message_of(payload))))
    }
}

fn message_of(payload: &(dyn Any + Send)) -> &str {
    let literal = payload.downcast_ref::<&str>().copied();
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    literal.or(formatted).unwrap_or("(no message)")
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Aborted(reason) => reason.fmt(f),
            Self::Closed => f.write_str("the mailbox or store is closed"),
            Self::Full => f.write_str("the mailbox is full"),
            Self::NoReply => f.write_str("no reply: the request was dropped, or it was asked in a block and its handler ended \
                 without answering"),
            Self::Panicked(detail) => write!(f, "panicked: {detail}"),
            Self::Deadlock(detail) => write!(f, "deadlock: {detail}"),
            Self::Stalled(detail) => write!(f, "stalled: {detail}"),
            Self::Timeout => f.write_str("the block timed out and was rolled back"),
            Self::Store(detail) => write!(f, "store: {detail}"),
            Self::InDoubt(detail) => write!(f, "in doubt: {detail}"),
            Self::Misuse(detail) => write!(f, "misuse: {detail}"),
            Self::NameTaken(detail) | Self::WrongType(detail) | Self::Escalated(detail) => {
                detail.fmt(f)
            }
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            // `Display` already shows the reason itself.
            Self::Aborted(Reason(reason)) => reason.source(),
            Self::Store(detail) | Self::InDoubt(detail) => Some(&**detail.0.source.as_ref()?),
            _ => None,
        }
    }
}

/// Your own error inside [`Error::Aborted`]. [`Error::reason`] gives it back with its type, and
/// `as_ref` without.
#[derive(Clone)]
pub struct Reason(Arc<Box<dyn StdError + Send + Sync>>);

impl AsRef<dyn StdError + Send + Sync> for Reason {
    fn as_ref(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &**self.0
    }
}

impl fmt::Debug for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

/// The explanation inside an [`Error`], for people to read. Its wording may change.
#[derive(Clone)]
pub struct Detail(Arc<Explanation>);

/// Only a store's errors have more than a text.
#[derive(Clone)]
struct Explanation {
    text: String,
    kind: Option<StoreErrorKind>,
    sql_state: Option<String>,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

// A source is only ever read, so a panic cannot leave it broken.
impl RefUnwindSafe for Explanation {}

impl Explanation {
    fn new(text: impl fmt::Display) -> Self {
        Self { text: text.to_string(), kind: None, sql_state: None, source: None }
    }
}

impl Detail {
    pub(crate) fn new(text: impl fmt::Display) -> Self {
        Self(Arc::new(Explanation::new(text)))
    }
}

impl fmt::Debug for Detail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0.text, f)
    }
}

impl fmt::Display for Detail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.text)
    }
}

/// Why [`Addr::try_send`](crate::Addr::try_send) failed. Hands the message back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrySendError<M> {
    /// The mailbox is bounded and has no room.
    Full(M),
    /// The mailbox takes no more messages.
    Closed(M),
}

impl<M> TrySendError<M> {
    /// The message that was not sent.
    pub fn into_inner(self) -> M {
        match self {
            Self::Full(message) | Self::Closed(message) => message,
        }
    }

    fn to_error(&self) -> Error {
        match self {
            Self::Full(_) => Error::Full,
            Self::Closed(_) => Error::Closed,
        }
    }
}

impl<M> fmt::Debug for TrySendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}(..)", self.to_error())
    }
}

impl<M> fmt::Display for TrySendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_error().fmt(f)
    }
}

impl<M> StdError for TrySendError<M> {}

impl<M> From<TrySendError<M>> for Error {
    fn from(error: TrySendError<M>) -> Self {
        error.to_error()
    }
}
