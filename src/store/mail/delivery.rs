//! A letter or a timer's setting, as its table has it.

use std::time::Duration;

use super::arguments::Call;
use crate::backend::format::{MAIL, TIMERS};
use crate::store::address::Address;
use crate::store::core::{Time, micros};
use crate::table::{Row, RowKey, Text, Write, values};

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
    pub(super) period: Option<Duration>,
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
        let timer = Some(Timing { name, due, period });
        Self { id: DeliveryId::Timer(id), call: Call::read(&mut fields), timer }
    }
}

pub(super) fn send(to: &Address, call: &Call) -> Write {
    Write::Append(&MAIL, values![&to.type_name, &to.key, 0, &call.method, &call.arguments].into())
}

pub(super) fn letter_key(to: &Address, id: i64) -> RowKey {
    RowKey::new(&MAIL, values![&to.type_name, &to.key, id])
}

pub(super) fn timer_key(of: &Address, name: &Text) -> RowKey {
    RowKey::new(&TIMERS, values![&of.type_name, &of.key, name])
}

pub(super) fn timer_row(of: &Address, id: i64, timing: &Timing, call: &Call) -> Row {
    let (Timing { name, due, period }, Call { method, arguments }) = (timing, call);
    values![&of.type_name, &of.key, name, id, *due, period.map(micros), method, arguments].into()
}
