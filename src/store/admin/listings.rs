//! Reading states, and listing keys, mail, timers and the items of outboxes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::Stream;
use futures::future::try_join_all;

use super::Admin;
use crate::Result;
use crate::backend::Scan;
use crate::backend::format::{MAIL_BY_KEY, OUTBOX_BY_ID, STATES, TIMERS_BY_DUE, TIMERS_BY_OWNER};
use crate::store::address::Address;
use crate::store::core::{Core, Time, refuse_in_block};
use crate::store::outbox;
use crate::table::{Index, Row, Text, Value, values};

const PAGE: usize = 512;

/// A transactor's state, as it is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct State {
    /// The version of its type that has written it. `None` if that column is damaged.
    pub version: Option<u32>,
    /// It may be any text, if it is damaged.
    pub json: String,
}

/// Stored mail that waits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Letter {
    /// The name under which its recipient's type is stored.
    pub type_name: String,
    /// Its recipient's key.
    pub key: String,
    /// The name of its method.
    pub method: String,
    /// A JSON object, with each argument under its name.
    pub arguments: String,
    /// When it was sent. For a timer, when it fires next.
    pub time: SystemTime,
}

/// A stored timer that is pending.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timer {
    /// Its name among its transactor's timers.
    pub name: String,
    /// What it sends, and when.
    pub letter: Letter,
    /// Its period, if it was set with `every`.
    pub period: Option<Duration>,
    /// Its expression and time zone, if it was set with `cron`.
    pub cron: Option<(String, String)>,
}

/// An item of an outbox.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The name of its outbox.
    pub outbox: String,
    /// The id that its handler gets.
    pub id: String,
    /// What was pushed.
    pub json: String,
    /// When that was.
    pub time: SystemTime,
    /// How many attempts have been counted.
    pub attempts: u32,
    /// When the next one is due.
    pub due: SystemTime,
    /// The start of its last failure.
    pub error: Option<String>,
}

/// Which transactors are meant.
#[derive(Clone)]
struct Selection {
    type_name: Option<Text>,
    key: Option<Text>,
}

impl Selection {
    fn new(type_name: Option<&str>, key: Option<&str>) -> Self {
        Self { type_name: type_name.map(Text::from), key: key.map(Text::from) }
    }

    fn has(&self, to: &Address) -> bool {
        self.type_name.as_ref().is_none_or(|own| *own == to.type_name)
            && self.key.as_ref().is_none_or(|own| *own == to.key)
    }

    /// The first that it may have, in the order of types and keys.
    fn first(&self) -> Address {
        let key = self.type_name.as_ref().and(self.key.clone()).unwrap_or_default();
        Address { type_name: self.type_name.clone().unwrap_or_default(), key }
    }
}

impl Admin {
    /// The state of a transactor, if it has one.
    pub async fn state(&self, type_name: &str, key: &str) -> Result<Option<State>> {
        refuse_in_block("Admin::state")?;
        let (core, of) = (self.core(), Address { type_name: type_name.into(), key: key.into() });
        let read = |row: Row| {
            let mut fields = row.fields();
            let (_, version) = (Address::read(&mut fields), fields.integer().try_into().ok());
            State { version, json: fields.text().to_string() }
        };
        loop {
            let resets = core.resets();
            let state = core.get(of.key_in(&STATES), |row| row.map(read)).await?;
            if core.confirm(resets).await? {
                return Ok(state);
            }
        }
    }

    /// As [`Store::keys`](crate::Store::keys), for the type that is stored under this name.
    pub fn keys(
        &self,
        type_name: &str,
        prefix: &str,
    ) -> impl Stream<Item = Result<String>> + Send + Unpin + use<> {
        self.store.keys_of(Ok(type_name.into()), prefix)
    }

    /// The mail for this type and key, or for any that is `None`. It is by recipient, oldest first.
    pub fn mail(
        &self,
        type_name: Option<&str>,
        key: Option<&str>,
    ) -> impl Stream<Item = Result<Letter>> + Send + Unpin + use<> {
        let wanted = Selection::new(type_name, key);
        let first = [&wanted.first().values()[..], &values![i64::MIN]].concat();
        self.store.pages("Admin::mail", first, move |store, first| {
            let wanted = wanted.clone();
            async move {
                let (rows, next) = page(&store.core, &MAIL_BY_KEY, Vec::new(), first).await?;
                let to = |row: &Row| Address::read(&mut row.fields());
                // The letters of one type lie together, as do those of one of its keys.
                let is_past = wanted.type_name.is_some()
                    && rows.last().is_some_and(|row| !wanted.has(&to(row)));
                let letters = rows.iter().filter(|row| wanted.has(&to(row))).map(read_letter);
                Ok((letters.collect(), next.filter(|_| !is_past)))
            }
        })
    }

    /// The timers of this type and key, or of any that is `None`, in the order in which they fire.
    pub fn timers(
        &self,
        type_name: Option<&str>,
        key: Option<&str>,
    ) -> impl Stream<Item = Result<Timer>> + Send + Unpin + use<> {
        let wanted = Selection::new(type_name, key);
        self.store.pages(
            "Admin::timers",
            values![i64::MIN, i64::MIN].into(),
            move |store, first| {
                let wanted = wanted.clone();
                async move {
                    let (rows, next) = match wanted.type_name.is_some() && wanted.key.is_some() {
                        true => {
                            page(
                                &store.core,
                                &TIMERS_BY_OWNER,
                                wanted.first().values().into(),
                                first,
                            )
                            .await?
                        }
                        false => timers_by_due(&store.core, &wanted, first).await?,
                    };
                    Ok((rows.iter().map(read_timer).collect(), next))
                }
            },
        )
    }

    /// The items of all outboxes, oldest first.
    pub fn items(&self) -> impl Stream<Item = Result<Item>> + Send + Unpin + use<> {
        self.store.pages("Admin::items", values![i64::MIN].into(), |store, first| async move {
            let (rows, next) = page(&store.core, &OUTBOX_BY_ID, Vec::new(), first).await?;
            Ok((rows.iter().map(read_item).collect(), next))
        })
    }
}

/// Whole rows, and where the next page begins. The last column of the index is an integer.
type Page = (Vec<Row>, Option<Vec<Value>>);

async fn page(
    core: &Arc<Core>,
    index: &'static Index,
    fixed: Vec<Value>,
    first: Vec<Value>,
) -> Result<Page> {
    let page = core.scan(Scan::new(index, fixed, first, PAGE)).await?;
    let last = page.rows.last().filter(|_| page.has_more);
    let next = last.and_then(|last| after(index.values_of(last.row()).skip(index.fixed.len())));
    let mut rows = Vec::new();
    for found in page.rows {
        rows.extend(core.complete(found, |row| row).await?);
    }
    Ok((rows, next))
}

fn after<'a>(position: impl Iterator<Item = &'a Value>) -> Option<Vec<Value>> {
    let mut next = Vec::from_iter(position.cloned());
    *next.last_mut()? = next.last()?.as_integer()?.checked_add(1)?.into();
    Some(next)
}

/// That index has only the owner of each timer, by which the rest is then found.
async fn timers_by_due(core: &Arc<Core>, wanted: &Selection, first: Vec<Value>) -> Result<Page> {
    // Few at a time, since each may be large.
    let page = core.scan(Scan::new(&TIMERS_BY_DUE, [], first, PAGE / 8)).await?;
    let last = page.rows.last().filter(|_| page.has_more);
    let next = last.and_then(|last| after(last.row().iter().take(2)));
    let mut scans = Vec::new();
    for row in page.rows.iter().map(|found| found.row()) {
        let mut fields = row.fields();
        let (position, owner) =
            (values![fields.integer(), fields.integer()], Address::read(&mut fields));
        if wanted.has(&owner) {
            scans.push(async move {
                let scan = Scan::new(&TIMERS_BY_OWNER, owner.values(), position.clone(), 1);
                let found = core.scan(scan).await?.rows.pop();
                // It may have fired since, and then this is another.
                let is_same = |row: &Row| TIMERS_BY_OWNER.values_of(row).skip(2).eq(&position);
                match found.filter(|found| is_same(found.row())) {
                    Some(found) => core.complete(found, |row| row).await,
                    None => Ok(None),
                }
            });
        }
    }
    Ok((try_join_all(scans).await?.into_iter().flatten().collect(), next))
}

fn letter(to: Address, method: Text, arguments: Text, time: i64) -> Letter {
    let [type_name, key, method, arguments] =
        [to.type_name, to.key, method, arguments].map(|text| text.to_string());
    Letter { type_name, key, method, arguments, time: Time(time).into() }
}

fn read_letter(row: &Row) -> Letter {
    let mut fields = row.fields();
    let (to, _id) = (Address::read(&mut fields), fields.integer());
    letter(to, fields.text(), fields.text(), fields.integer())
}

fn read_timer(row: &Row) -> Timer {
    let mut fields = row.fields();
    let (to, name, _id) = (Address::read(&mut fields), fields.text().to_string(), fields.integer());
    let (due, period) = (fields.integer(), fields.optional_integer());
    let letter = letter(to, fields.text(), fields.text(), due);
    let cron = fields.optional_text().map(|own| (own.to_string(), fields.text().to_string()));
    Timer { name, letter, period: period.map(|period| Time(period).since(Time(0))), cron }
}

fn read_item(row: &Row) -> Item {
    let outbox::Item { outbox, token, json, attempts, due, pushed, error, .. } =
        outbox::Item::read(row);
    let [outbox, id, json] = [outbox, token, json].map(|text| text.to_string());
    let error = error.as_deref().map(String::from);
    Item { outbox, id, json, time: pushed.into(), attempts, due: due.into(), error }
}
