//! The changes of many blocks, folded into what one database transaction writes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Dead, Item};
use crate::change::{Address, Call, Change, Due, Id, Remembered, Setting, State, Text, Time};

/// A database applies the fields in this order.
#[derive(Default)]
pub(crate) struct Batch {
    /// Those who lose their state, timers and mail.
    pub(super) removed: BTreeSet<Address>,
    pub(super) states: BTreeMap<Address, State>,
    pub(super) timers: BTreeMap<Address, BTreeMap<Text, Option<Setting>>>,
    pub(super) handled: BTreeMap<Address, Vec<Id>>,
    pub(super) sent: BTreeMap<Address, Vec<(Id, Call)>>,
    pub(super) unburied: Vec<Id>,
    pub(super) buried: Vec<Dead>,
    pub(super) forgotten: Option<Time>,
    pub(super) results: BTreeMap<Text, Remembered>,
    pub(super) delivered: Vec<Id>,
    pub(super) postponed: Vec<(Id, Time)>,
    pub(super) pushed: Vec<Item>,
    /// The highest id that has been given out, if this batch gives out any.
    pub(crate) last_id: Option<Id>,
}

/// Something in a store that blocks read through a variable.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum RowId {
    State(Address),
    /// Stands for all of a transactor's letters, and for whether it has been removed.
    Post(Address),
    Timer(Address, Text),
    Result(Text),
    Dead(Id),
}

/// What a batch means to those who have not written it.
pub(crate) enum Notice {
    Changed(RowId),
    /// Anything may have changed.
    Everything,
    /// Without an address, for anyone.
    Mail(Option<Address>),
    Timer(Time),
    Items,
}

impl Batch {
    /// Ids are given out after `last_id`, and so in the order of the commits.
    pub(crate) fn fold<'a>(
        changes: impl Iterator<Item = &'a Change>,
        now: Time,
        last_id: Id,
        origin: &str,
    ) -> Self {
        let mut batch = Self::default();
        for change in changes {
            let mut next_id = || *batch.last_id.insert(Id(batch.last_id.unwrap_or(last_id).0 + 1));
            match change {
                Change::Save(of, state) => drop(batch.states.insert(of.clone(), state.clone())),
                Change::Remove(of) => {
                    batch.states.remove(of);
                    batch.timers.remove(of);
                    batch.sent.remove(of);
                    batch.removed.insert(of.clone());
                }
                Change::Send(to, call) => {
                    let id = next_id();
                    batch.sent.entry(to.clone()).or_default().push((id, call.clone()));
                }
                Change::Handle(to, id) => batch.handled.entry(to.clone()).or_default().push(*id),
                Change::Time(of, name, setting) => {
                    let setting = setting.as_deref().map(|setting| setting.written_at(now));
                    batch.timers.entry(of.clone()).or_default().insert(name.clone(), setting);
                }
                Change::Bury(to, call, error) => {
                    let (id, to, call, error) =
                        (next_id(), to.clone(), call.clone(), error.clone());
                    batch.buried.push(Dead { id, to, call, error, time: now });
                }
                Change::Unbury(id) => batch.unburied.push(*id),
                Change::Remember(id, result) => {
                    drop(batch.results.insert(id.clone(), result.clone()))
                }
                Change::Forget(before) => batch.forgotten = Some(*before),
                Change::Push(outbox, json) => {
                    let (id, outbox, json) = (next_id(), outbox.clone(), json.clone());
                    let token = format!("{origin}-{}", id.0).into();
                    batch.pushed.push(Item { id, outbox, token, json, failures: 0, due: now });
                }
                Change::Deliver(id) => batch.delivered.push(*id),
                Change::Postpone(id, pause) => batch.postponed.push((*id, now.plus(*pause))),
                Change::Flush => {}
            }
        }
        batch
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.last_id.is_none()
            && self.forgotten.is_none()
            && self.states.len() + self.removed.len() + self.timers.len() + self.handled.len() == 0
            && self.unburied.len() + self.results.len() == 0
            && self.delivered.len() + self.postponed.len() == 0
    }

    pub(super) fn timers(&self) -> impl Iterator<Item = (&Address, &Text, Option<&Setting>)> {
        let all = self.timers.iter();
        all.flat_map(|(of, named)| named.iter().map(move |(name, set)| (of, name, set.as_ref())))
    }

    pub(super) fn handled(&self) -> impl Iterator<Item = (&Address, Id)> {
        self.handled.iter().flat_map(|(to, ids)| ids.iter().map(move |id| (to, *id)))
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn sent(&self) -> impl Iterator<Item = (&Address, Id, &Call)> {
        self.sent.iter().flat_map(|(to, all)| all.iter().map(move |(id, call)| (to, *id, call)))
    }

    /// What its blocks have written through variables.
    pub(crate) fn changed(&self) -> impl Iterator<Item = Notice> {
        let states = self.states.keys().chain(&self.removed).cloned().map(RowId::State);
        let posts = self.handled.keys().chain(&self.removed).cloned().map(RowId::Post);
        let timers = self.timers().map(|(of, name, _)| RowId::Timer(of.clone(), name.clone()));
        let results = self.results.keys().cloned().map(RowId::Result);
        let dead = self.unburied.iter().copied().map(RowId::Dead);
        states.chain(posts).chain(timers).chain(results).chain(dead).map(Notice::Changed)
    }

    /// What it has added besides.
    pub(crate) fn arrivals(&self) -> impl Iterator<Item = Notice> {
        let mail = self.sent.keys().cloned().map(Some).map(Notice::Mail);
        let timer = self.timers().filter_map(|(.., setting)| Some(setting?.due)).min();
        let dead = self.buried.iter().map(|dead| Notice::Changed(RowId::Dead(dead.id)));
        let items = (self.pushed.len() + self.postponed.len() > 0).then_some(Notice::Items);
        mail.chain(timer.map(Notice::Timer)).chain(dead).chain(items)
    }
}

impl Setting<Due> {
    fn written_at(&self, now: Time) -> Setting {
        let due = match self.due {
            Due::At(time) => time,
            Due::After(delay) => now.plus(delay),
        };
        Setting { id: self.id, due, period: self.period, call: self.call.clone() }
    }
}
