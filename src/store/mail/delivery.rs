//! A letter or a timer's setting, as its table has it.

use std::time::Duration;

use super::arguments::Call;
use crate::Result;
use crate::backend::format::{MAIL, TIMERS};
use crate::store::address::Address;
use crate::store::core::{Time, micros};
use crate::table::{Row, RowKey, Text, Write, values};
use crate::util::timer::Cron;

/// A call that is to be made on a transactor.
pub(super) struct Delivery {
    pub(super) id: DeliveryId,
    pub(super) call: Call,
    /// `None` for a letter.
    pub(super) timer: Option<Timing>,
}

/// A timer gets a new id whenever it is set.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum DeliveryId {
    Letter(i64),
    Timer(i64),
}

#[derive(Clone)]
pub(super) struct Timing {
    pub(super) name: Text,
    pub(super) due: Time,
    pub(super) repeat: Repeat,
}

#[derive(Clone)]
pub(super) enum Repeat {
    Never,
    Every(Duration),
    Cron(Cron),
}

impl Timing {
    /// The first of its times after `due` that is still to come. It fails if this program cannot
    /// follow the cron expression.
    pub(super) fn next_due(&self, now: Time) -> Result<Option<Time>> {
        Ok(match &self.repeat {
            Repeat::Never => None,
            Repeat::Every(period) => {
                let (late, step) = (micros(now.since(self.due)), micros(*period).max(1));
                Some(Time(self.due.0.saturating_add((late / step + 1).saturating_mul(step))))
            }
            Repeat::Cron(cron) => Some(cron.next_after(now.max(self.due).into())?.into()),
        })
    }
}

impl Delivery {
    pub(super) fn of_letter(row: &Row) -> Self {
        let mut fields = row.fields();
        let (_, id) = (Address::read(&mut fields), DeliveryId::Letter(fields.integer()));
        Self { id, call: Call::read(&mut fields), timer: None }
    }

    pub(super) fn of_timer(row: &Row) -> Self {
        let mut fields = row.fields();
        let (_, name, id) = (Address::read(&mut fields), fields.text(), fields.integer());
        let due = Time(fields.integer());
        let period = fields.optional_integer().map(|period| Time(period).since(Time(0)));
        let call = Call::read(&mut fields);
        let repeat = match (period, fields.optional_text()) {
            (_, Some(expression)) => Repeat::Cron(Cron { expression, zone: fields.text() }),
            (Some(period), None) => Repeat::Every(period),
            (None, None) => Repeat::Never,
        };
        Self { id: DeliveryId::Timer(id), call, timer: Some(Timing { name, due, repeat }) }
    }
}

pub(in crate::store) fn send(to: &Address, call: &Call, time: Time) -> Write {
    let row = values![&to.type_name, &to.key, 0, &call.method, &call.arguments, time];
    Write::Append(&MAIL, row.into())
}

pub(super) fn letter_key(to: &Address, id: i64) -> RowKey {
    RowKey::new(&MAIL, values![&to.type_name, &to.key, id])
}

pub(super) fn timer_key(of: &Address, name: &Text) -> RowKey {
    RowKey::new(&TIMERS, values![&of.type_name, &of.key, name])
}

pub(super) fn timer_row(of: &Address, id: i64, timing: &Timing, call: &Call) -> Row {
    let (Timing { name, due, repeat }, Call { method, arguments }) = (timing, call);
    let (period, cron, zone) = match repeat {
        Repeat::Never => (None, None, None),
        Repeat::Every(period) => (Some(micros(*period)), None, None),
        Repeat::Cron(Cron { expression, zone }) => (None, Some(expression), Some(zone)),
    };
    values![&of.type_name, &of.key, name, id, *due, period, method, arguments, cron, zone].into()
}
