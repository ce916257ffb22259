//! What a program asks of a named timer, in memory or stored.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::util::timer::Cron;
use crate::{Error, Result};

/// When a timer fires.
#[derive(Clone)]
pub(crate) enum When {
    After(Duration),
    At(SystemTime),
    Every(Duration),
    #[cfg_attr(not(feature = "cron"), allow(dead_code))]
    Cron(Cron),
}

impl When {
    pub(super) fn repeats(&self) -> bool {
        matches!(self, Self::Every(_) | Self::Cron(_))
    }
}

/// A setting for the timer called `name`.
#[derive(Clone)]
pub(crate) struct TimerRequest {
    pub(crate) name: Arc<str>,
    pub(crate) when: When,
    /// A pending setting is to stay.
    pub(crate) if_absent: bool,
}

impl TimerRequest {
    /// Refuses a period of zero, and a cron expression that names no time after `now`.
    pub(crate) fn check(&self, now: SystemTime) -> Result<()> {
        match &self.when {
            When::Every(Duration::ZERO) => Err(Error::misuse(format_args!(
                "timer {:?} needs a period longer than zero",
                self.name
            ))),
            When::Cron(cron) => cron.next_after(now).map(drop),
            When::After(_) | When::At(_) | When::Every(_) => Ok(()),
        }
    }
}
