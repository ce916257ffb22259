//! Counting what a store holds, and checking that it works.

mod report;

use std::cmp::Reverse;
use std::time::Duration;

pub use self::report::{
    Backlog, BacklogKind, ErrorCount, IndexStage, IndexStatus, Recipient, Status, TypeStatus,
};
use super::Store;
use super::address::Address;
use super::catalog::{Catalog, Stage};
use super::core::{Core, Time, refuse_in_block};
use super::index::last_key;
use super::mail::obstacle;
use super::notes::Note;
use crate::Result;
use crate::backend::format::{
    CATALOGS, DEAD_LETTERS, FORMAT, INBOX, MAIL, OUTBOX, REQUESTS, STATES, TIMERS,
};
use crate::backend::{Filter, Group, Rank, Tally};
use crate::table::{RowKey, Table};

/// How many recipients and errors of each kind are reported.
const WORST: usize = 10;
const PING_KEPT_FOR: Duration = Duration::from_secs(60);

impl Store {
    /// What the store holds, and what waits in it: all that the command `transactors status` shows.
    ///
    /// The database reads whole tables for it, on a connection of its own. That takes about a second
    /// for each million rows, and holds up no block.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let store = transactors::Store::builder().open("memory:").await?;
    /// store.outbox("emails").push(7).await?;
    /// let backlog = &store.status().await?.backlogs[0];
    /// assert_eq!((backlog.kind.name(), &*backlog.name, backlog.size), ("outbox", "emails", 1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of the store. [`Error::Misuse`](crate::Error::Misuse) inside a block.
    pub async fn status(&self) -> Result<Status> {
        refuse_in_block("Store::status")?;
        let core = &self.open.core;
        let by_type = [&STATES, &CATALOGS].map(|table| Tally::new(table, &["type"]));
        let [states, catalogs] = core.tally(by_type).await?;
        let of_type = |group: &Group| TypeStatus { name: text(group, 0), transactors: group.count };
        let mut types = Vec::from_iter(states.iter().map(of_type));
        types.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Status {
            format: FORMAT as u32,
            types,
            indexes: indexes(core, &catalogs).await?,
            backlogs: backlogs(core).await?,
            recipients: recipients(core).await?,
            errors: errors(core).await?,
        })
    }

    /// A health check: commits one small row, as a block would, and waits until that is durable.
    ///
    /// # Errors
    ///
    /// Those that a block would get now. [`Error::Misuse`](crate::Error::Misuse) inside a block.
    pub async fn ping(&self) -> Result<()> {
        refuse_in_block("Store::ping")?;
        let core = &self.open.core;
        let expires = core.clock.now().plus(PING_KEPT_FOR);
        core.write(|| [Note::of(None).put(&"ping".into(), expires)]).await
    }
}

fn text(group: &Group, at: usize) -> String {
    group.values.get(at).and_then(|value| value.as_text()).map_or("", |text| text).into()
}

fn backlog(kind: BacklogKind, name: String, group: &Group) -> Backlog {
    Backlog { kind, name, size: group.count, oldest: Time(group.earliest.unwrap_or(0)).into() }
}

/// Of a table whose rows say when they were added.
fn waiting(table: &'static Table, groups: &'static [&'static str]) -> Tally {
    Tally { time: Some("time"), ..Tally::new(table, groups) }
}

fn overdue(core: &Core, groups: &'static [&'static str]) -> Tally {
    let filter = Filter::Until(core.clock.now().0);
    Tally { time: Some("due"), filter, ..Tally::new(&TIMERS, groups) }
}

async fn indexes(core: &Core, catalogs: &[Group]) -> Result<Vec<IndexStatus>> {
    let mut indexes = Vec::new();
    for group in catalogs {
        let key = RowKey::new(&CATALOGS, group.values.iter());
        for index in core.get(key, |row| Catalog::decode(row.as_ref())).await??.indexes {
            indexes.push(IndexStatus {
                type_name: text(group, 0),
                name: index.signature.name.into(),
                stage: match index.stage {
                    Stage::Building => IndexStage::Building,
                    Stage::Stuck => IndexStage::Stuck,
                    Stage::Built => IndexStage::Built,
                },
                last_key: last_key(core, index.id).await?,
            });
        }
    }
    indexes.sort_by(|one, other| one.type_name.cmp(&other.type_name));
    Ok(indexes)
}

pub(super) async fn backlogs(core: &Core) -> Result<Vec<Backlog>> {
    let sources = [
        (BacklogKind::Mail, waiting(&MAIL, &["type"])),
        (BacklogKind::Timers, overdue(core, &["type"])),
        (BacklogKind::Outbox, waiting(&OUTBOX, &["outbox"])),
        (BacklogKind::DeadLetters, waiting(&DEAD_LETTERS, &["type", "outbox"])),
        (BacklogKind::Inbox, waiting(&INBOX, &["type"])),
        (
            BacklogKind::Requests,
            Tally { filter: Filter::Having("key"), ..waiting(&REQUESTS, &["type"]) },
        ),
    ];
    let mut backlogs = Vec::new();
    for ((kind, _), groups) in
        sources.iter().zip(core.tally(sources.map(|(_, tally)| tally)).await?)
    {
        // A dead letter has either a type or an outbox.
        backlogs.extend(groups.iter().map(|own| backlog(*kind, text(own, 0) + &text(own, 1), own)));
    }
    backlogs.sort_by(|one, other| (one.kind, &one.name).cmp(&(other.kind, &other.name)));
    Ok(backlogs)
}

async fn recipients(core: &Core) -> Result<Vec<Recipient>> {
    let tallies = [waiting(&MAIL, &["type", "key"]), overdue(core, &["type", "key"])];
    let tallies = tallies.map(|tally| Tally { rank: Rank::Oldest, most_groups: WORST, ..tally });
    let (kinds, mut recipients) = ([BacklogKind::Mail, BacklogKind::Timers], Vec::new());
    for (kind, groups) in kinds.into_iter().zip(core.tally(tallies).await?) {
        for group in groups {
            let error = obstacle(core, &Address::read(&mut group.values.fields())).await?;
            let (backlog, key) = (backlog(kind, text(&group, 0), &group), text(&group, 1));
            recipients.push(Recipient { backlog, key, error: error.as_deref().map(String::from) });
        }
    }
    recipients.sort_by_key(|recipient| recipient.backlog.oldest);
    Ok(recipients)
}

async fn errors(core: &Core) -> Result<Vec<ErrorCount>> {
    let tallies = [
        waiting(&DEAD_LETTERS, &["error", "outbox", "type", "method"]),
        Tally { filter: Filter::Having("error"), ..waiting(&OUTBOX, &["error", "outbox"]) },
    ];
    let groups = core.tally(tallies.map(|tally| Tally { most_groups: WORST, ..tally })).await?;
    let mut errors = Vec::new();
    for (kind, groups) in [BacklogKind::DeadLetters, BacklogKind::Outbox].into_iter().zip(groups) {
        errors.extend(groups.iter().map(|group| ErrorCount {
            backlog: backlog(kind, text(group, 1) + &text(group, 2), group),
            method: text(group, 3),
            error: text(group, 0),
        }));
    }
    errors.sort_by_key(|error| Reverse(error.backlog.size));
    Ok(errors)
}
