//! Schedules in the notation of cron.

use std::sync::Arc;
use std::time::SystemTime;

use crate::{Error, Result};

/// An expression and a time zone, as a user has written them. `next_after` checks both.
#[derive(Clone)]
pub(crate) struct Cron {
    pub(crate) expression: Arc<str>,
    pub(crate) zone: Arc<str>,
}

#[cfg(feature = "cron")]
impl Cron {
    const MOST_BYTES: usize = 1024;

    /// The first of its times that is later than `time`.
    pub(crate) fn next_after(&self, time: SystemTime) -> Result<SystemTime> {
        use croner::parser::{CronParser, FixedTimeRule, Year};

        let Self { expression, zone } = self;
        if expression.len().max(zone.len()) > Self::MOST_BYTES {
            return Err(Error::misuse("a cron expression or time zone is over the limit of 1 KiB"));
        }
        let zone = jiff::tz::TimeZone::get(zone).map_err(|_| {
            Error::misuse(format_args!(
                "{zone:?} is not a time zone. Name one such as \"UTC\" or \"Europe/Berlin\""
            ))
        })?;
        let refuse = |why: &dyn std::fmt::Display| {
            let why = why.to_string();
            let why = why.escape_debug();
            Error::misuse(format_args!("the cron expression {expression:?} cannot be used: {why}"))
        };
        // A job of every hour goes on by elapsed time when the clocks change. Any other keeps to
        // the local times that it names.
        let hours = expression.split_whitespace().nth_back(3);
        let is_hourly = matches!(hours, Some("*" | "*/1")) || expression.trim() == "@hourly";
        let rule = if is_hourly { FixedTimeRule::SingleValue } else { FixedTimeRule::All };
        let parser = CronParser::builder().year(Year::Disallowed).fixed_time_rule(rule).build();
        let pattern = parser.parse(expression).map_err(|why| refuse(&why))?;
        let start =
            jiff::Timestamp::try_from(time).map_err(|why| refuse(&why))?.to_zoned_datetime(zone);
        let next = pattern.find_next_occurrence(&start, false);
        let next = next.map_err(|_| refuse(&"no day fits it"))?;
        next.timestamp().try_into().map_err(|why| refuse(&why))
    }
}

#[cfg(not(feature = "cron"))]
impl Cron {
    /// A store may hold the timers of a program that has the feature.
    pub(crate) fn next_after(&self, _: SystemTime) -> Result<SystemTime> {
        Err(Error::misuse("a cron timer needs the `cron` feature of the `transactors` crate"))
    }
}
