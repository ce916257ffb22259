//! The time of day for timers in memory: the system's, unless the runtime's clock is paused.

use std::collections::HashSet;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};

use super::{paused_now, wall};

/// One moment on both clocks, by which a paused instant is a time of day.
static ORIGIN: LazyLock<(Instant, SystemTime)> =
    LazyLock::new(|| (Instant::now(), SystemTime::now()));

/// The paused runtimes whose time of day a program has seen. On any other, it can only have counted
/// from the system's clock.
static SEEN_ON: LazyLock<Mutex<HashSet<Id>>> = LazyLock::new(Mutex::default);

pub(crate) fn now() -> SystemTime {
    paused_time().unwrap_or_else(wall::now)
}

/// Call it before giving a program a time that [`now`] has given.
pub(crate) fn note_seen() {
    if paused_now().is_some() {
        SEEN_ON.lock().extend(Handle::try_current().map(|runtime| runtime.id()));
    }
}

/// The time on this clock that a program means by `time`.
pub(crate) fn interpret(time: SystemTime) -> SystemTime {
    let is_seen = || Handle::try_current().is_ok_and(|own| SEEN_ON.lock().contains(&own.id()));
    match paused_time() {
        None => time,
        Some(now) if is_seen() => interpret_on_paused(time, now),
        Some(now) => later(now, time.duration_since(wall::now()).unwrap_or_default()),
    }
}

/// The time that a program means by `time`, if it may have counted from either the system's clock or
/// a paused one that shows `now`.
///
/// A time that is still to come on the system's clock, but has passed on the paused one, is taken as
/// a delay from the system's. Otherwise a job that sets itself for `SystemTime::now()` plus a day
/// would fire without pause. Any other time stands as it is.
pub(crate) fn interpret_on_paused(time: SystemTime, now: SystemTime) -> SystemTime {
    match time.duration_since(wall::now()) {
        Ok(delay) if time < now => later(now, delay),
        _ => time,
    }
}

/// `time + delay`, or thousands of years on if that is too far to represent.
pub(crate) fn later(time: SystemTime, delay: Duration) -> SystemTime {
    const FAR: Duration = Duration::from_secs(1 << 37);
    time.checked_add(delay).or_else(|| time.checked_add(FAR)).unwrap_or(time)
}

fn paused_time() -> Option<SystemTime> {
    let (now, (instant, time)) = (paused_now()?.into_std(), *ORIGIN);
    match now.checked_duration_since(instant) {
        Some(ahead) => time.checked_add(ahead),
        None => time.checked_sub(instant - now),
    }
}
