//! What a block can do to a store. The engine carries these, and looks at none.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) type Text = Arc<str>;

/// A stored transactor.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address {
    /// The name under which its type is stored.
    pub(crate) kind: Text,
    pub(crate) key: Text,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {:?}", self.kind.escape_debug(), self.key)
    }
}

/// Microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) i64);

impl Time {
    pub(crate) const EARLIEST: Self = Self(i64::MIN);

    /// Rounded up, so that nothing comes early.
    pub(crate) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

pub(crate) fn micros(span: Duration) -> i64 {
    span.as_nanos().div_ceil(1000).try_into().unwrap_or(i64::MAX)
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH.checked_add(time.since(Time(0))).unwrap_or(UNIX_EPOCH)
    }
}

/// The number of a letter, a dead letter, an outbox item or one setting of a timer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Id(pub(crate) i64);

#[derive(Clone)]
pub(crate) struct State {
    pub(crate) version: u32,
    pub(crate) json: Text,
}

/// A method, with its arguments as a JSON object.
#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) method: Text,
    pub(crate) arguments: Text,
}

#[derive(Clone, Copy)]
pub(crate) enum Due {
    At(Time),
    /// So long after the write.
    After(Duration),
}

/// One setting of a timer. It gets a new id whenever it is written.
#[derive(Clone)]
pub(crate) struct Setting<D = Time> {
    pub(crate) id: Id,
    pub(crate) due: D,
    pub(crate) period: Option<Duration>,
    pub(crate) call: Call,
}

/// What a `once` has returned.
#[derive(Clone)]
pub(crate) struct Remembered {
    pub(crate) json: Text,
    pub(crate) expires: Time,
}

pub(crate) enum Change {
    Save(Address, State),
    /// The state, the timers and the mail.
    Remove(Address),
    Send(Address, Call),
    Handle(Address, Id),
    /// Sets or clears the timer of this name.
    Time(Address, Text, Option<Box<Setting<Due>>>),
    /// Makes a dead letter, with this error.
    Bury(Address, Call, Text),
    Unbury(Id),
    Remember(Text, Remembered),
    /// Deletes some of the results that have expired by then.
    Forget(Time),
    /// Puts JSON in the outbox of this name.
    Push(Text, Text),
    Deliver(Id),
    /// Counts a failure of an outbox item, and puts it off for so long.
    Postpone(Id, Duration),
    /// Changes nothing, but waits for the blocks that are ahead.
    Flush,
}

impl Change {
    /// Roughly how many bytes it writes.
    pub(crate) fn size(&self) -> usize {
        const OVERHEAD: usize = 64;
        OVERHEAD
            + match self {
                Self::Save(of, state) => of.key.len() + state.json.len(),
                Self::Remove(of) | Self::Handle(of, _) => of.key.len(),
                Self::Send(to, call) => to.key.len() + call.arguments.len(),
                Self::Time(of, name, setting) => {
                    of.key.len()
                        + name.len()
                        + setting.as_ref().map_or(0, |s| s.call.arguments.len())
                }
                Self::Bury(to, call, error) => to.key.len() + call.arguments.len() + error.len(),
                Self::Remember(id, result) => id.len() + result.json.len(),
                Self::Push(name, json) => name.len() + json.len(),
                Self::Unbury(_) | Self::Forget(_) | Self::Deliver(_) | Self::Postpone(..) => 0,
                Self::Flush => 0,
            }
    }
}
