//! The tables of a store, as the latest migration of each database leaves them.
//!
//! A new kind of record needs a table here, a migration for each database, and no other code in any
//! backend. Times are microseconds since 1970.

use crate::table::Type::{
    Bytes, HashedName, Identity, Integer, Json, Name, Ordinal, Prose, Serial,
};
use crate::table::{Announce, Column, Index, Table};

/// The number of the format. Each database has this many migrations.
pub(crate) const FORMAT: usize = 2;

pub(crate) static TABLES: [&Table; 14] = [
    &STATES,
    &MAIL,
    &TIMERS,
    &SUSPECTS,
    &DEAD_LETTERS,
    &ONCE,
    &OUTBOX,
    &CATALOGS,
    &INDEX_BUILDS,
    &INDEX_ENTRIES,
    &EVENTS,
    &INBOX,
    &REQUESTS,
    &NOTES,
];

pub(crate) static INDEXES: [&Index; 18] = [
    &STATE_KEYS,
    &STATES_BY_KEY,
    &RECIPIENTS,
    &MAIL_BY_RECIPIENT,
    &MAIL_BY_KEY,
    &TIMERS_BY_OWNER,
    &TIMERS_BY_DUE,
    &SUSPECTS_BY_RECIPIENT,
    &DEAD_LETTERS_BY_ID,
    &ONCE_BY_EXPIRY,
    &OUTBOX_BY_DUE,
    &OUTBOX_BY_ID,
    &INDEX_ENTRY_KEYS,
    &EVENTS_BY_NUMBER,
    &EVENT_NUMBERS,
    &INBOX_BY_ID,
    &REQUESTS_BY_ID,
    &NOTES_BY_EXPIRY,
];

pub(crate) static STATES: Table = Table {
    tag: b's',
    name: "states",
    columns: &[
        Column("type", Name),
        Column("key", Name),
        Column("version", Integer),
        Column("state", Json),
    ],
    key_columns: 2,
    is_cached: true,
    announce: Announce::Nothing,
};

pub(crate) static STATE_KEYS: Index = Index {
    name: "state_keys",
    table: &STATES,
    fixed: &["type"],
    ordered: &["key"],
    only: Some(&["key"]),
};

pub(crate) static STATES_BY_KEY: Index = Index {
    name: "states_by_key",
    table: &STATES,
    fixed: &["type"],
    ordered: &["key"],
    only: None,
};

pub(crate) static MAIL: Table = Table {
    tag: b'm',
    name: "mail",
    columns: &[
        Column("type", Name),
        Column("key", Name),
        Column("id", Serial),
        Column("method", Name),
        Column("arguments", Json),
        Column("time", Integer),
    ],
    key_columns: 3,
    is_cached: false,
    announce: Announce::Prefixes(2),
};

pub(crate) static RECIPIENTS: Index = Index {
    name: "recipients",
    table: &MAIL,
    fixed: &["type"],
    ordered: &["key"],
    only: Some(&["key"]),
};

pub(crate) static MAIL_BY_RECIPIENT: Index = Index {
    name: "mail_by_recipient",
    table: &MAIL,
    fixed: &["type", "key"],
    ordered: &["id"],
    only: None,
};

pub(crate) static MAIL_BY_KEY: Index = Index {
    name: "mail_by_key",
    table: &MAIL,
    fixed: &[],
    ordered: &["type", "key", "id"],
    only: None,
};

pub(crate) static TIMERS: Table = Table {
    tag: b't',
    name: "timers",
    columns: &[
        Column("type", Name),
        Column("key", Name),
        Column("name", HashedName),
        Column("id", Integer),
        Column("due", Integer),
        Column("period", Integer),
        Column("method", Name),
        Column("arguments", Json),
        Column("cron", Name),
        Column("zone", Name),
    ],
    key_columns: 3,
    is_cached: true,
    announce: Announce::Earliest("due"),
};

pub(crate) static TIMERS_BY_OWNER: Index = Index {
    name: "timers_by_owner",
    table: &TIMERS,
    fixed: &["type", "key"],
    ordered: &["due", "id"],
    only: None,
};

pub(crate) static TIMERS_BY_DUE: Index = Index {
    name: "timers_by_due",
    table: &TIMERS,
    fixed: &[],
    ordered: &["due", "id"],
    only: Some(&["due", "id", "type", "key"]),
};

/// How often a letter or timer has been started since a process died with it in the store, and by
/// which process last.
pub(crate) static SUSPECTS: Table = Table {
    tag: b'u',
    name: "suspects",
    columns: &[
        Column("type", Name),
        Column("key", Name),
        Column("id", Integer),
        Column("starts", Integer),
        Column("process", Integer),
    ],
    key_columns: 3,
    is_cached: false,
    announce: Announce::Nothing,
};

pub(crate) static SUSPECTS_BY_RECIPIENT: Index = Index {
    name: "suspects_by_recipient",
    table: &SUSPECTS,
    fixed: &["type", "key"],
    ordered: &["id"],
    only: None,
};

/// For an outbox's job, `outbox` is not null, `key` is the job's id and `arguments` its item.
pub(crate) static DEAD_LETTERS: Table = Table {
    tag: b'd',
    name: "dead_letters",
    columns: &[
        Column("id", Serial),
        Column("type", Name),
        Column("key", Name),
        Column("method", Name),
        Column("arguments", Json),
        Column("error", Prose),
        Column("time", Integer),
        Column("outbox", Name),
    ],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Nothing,
};

pub(crate) static DEAD_LETTERS_BY_ID: Index = Index {
    name: "dead_letters_by_id",
    table: &DEAD_LETTERS,
    fixed: &[],
    ordered: &["id"],
    only: None,
};

pub(crate) static ONCE: Table = Table {
    tag: b'r',
    name: "once",
    columns: &[Column("id", Name), Column("result", Json), Column("expires", Integer)],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Earliest("expires"),
};

pub(crate) static ONCE_BY_EXPIRY: Index = Index {
    name: "once_by_expiry",
    table: &ONCE,
    fixed: &[],
    ordered: &["expires"],
    only: Some(&["expires"]),
};

/// `failures` also counts an attempt of a worker that is under way. `error` is the start of the last.
pub(crate) static OUTBOX: Table = Table {
    tag: b'o',
    name: "outbox",
    columns: &[
        Column("id", Serial),
        Column("outbox", Name),
        Column("token", Name),
        Column("item", Json),
        Column("failures", Integer),
        Column("due", Integer),
        Column("time", Integer),
        Column("error", Name),
    ],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Earliest("due"),
};

pub(crate) static OUTBOX_BY_DUE: Index = Index {
    name: "outbox_by_due",
    table: &OUTBOX,
    fixed: &["outbox"],
    ordered: &["due", "id"],
    only: Some(&["due", "id"]),
};

pub(crate) static OUTBOX_BY_ID: Index =
    Index { name: "outbox_by_id", table: &OUTBOX, fixed: &[], ordered: &["id"], only: None };

/// The indexes that users have declared on each type, and that are active.
pub(crate) static CATALOGS: Table = Table {
    tag: b'c',
    name: "catalogs",
    columns: &[Column("type", Name), Column("indexes", Json)],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Nothing,
};

/// How far the build of each has got.
pub(crate) static INDEX_BUILDS: Table = Table {
    tag: b'b',
    name: "index_builds",
    columns: &[Column("id", Integer), Column("next_key", Name)],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Nothing,
};

/// One column holds both the key in the index and that of the transactor, since PostgreSQL would not end
/// a scan at a bound of two.
pub(crate) static INDEX_ENTRIES: Table = Table {
    tag: b'i',
    name: "index_entries",
    columns: &[Column("id", Integer), Column("entry", Bytes)],
    key_columns: 2,
    is_cached: true,
    announce: Announce::Nothing,
};

pub(crate) static INDEX_ENTRY_KEYS: Index = Index {
    name: "index_entry_keys",
    table: &INDEX_ENTRIES,
    fixed: &["id"],
    ordered: &["entry"],
    only: Some(&["entry"]),
};

/// A feed that has been trimmed begins with a row whose event is null. It has the last number that
/// was removed, so that the numbers go on.
pub(crate) static EVENTS: Table = Table {
    tag: b'e',
    name: "events",
    columns: &[Column("feed", Name), Column("number", Ordinal), Column("event", Json)],
    key_columns: 2,
    is_cached: false,
    announce: Announce::Nothing,
};

pub(crate) static EVENTS_BY_NUMBER: Index = Index {
    name: "events_by_number",
    table: &EVENTS,
    fixed: &["feed"],
    ordered: &["number"],
    only: None,
};

pub(crate) static EVENT_NUMBERS: Index = Index {
    name: "event_numbers",
    table: &EVENTS,
    fixed: &["feed"],
    ordered: &["number"],
    only: Some(&["number"]),
};

/// Mail that other programs have inserted. Nothing about its text can be trusted.
pub(crate) static INBOX: Table = Table {
    tag: b'n',
    name: "inbox",
    columns: &[
        Column("id", Identity),
        Column("type", Prose),
        Column("key", Prose),
        Column("method", Prose),
        Column("arguments", Prose),
        Column("time", Integer),
    ],
    key_columns: 1,
    is_cached: false,
    announce: Announce::Nothing,
};

pub(crate) static INBOX_BY_ID: Index =
    Index { name: "inbox_by_id", table: &INBOX, fixed: &[], ordered: &["id"], only: None };

/// Changes that an operator has asked for. The `token` is the subject of the note that answers one.
/// `key` is null only in one that changes nothing.
pub(crate) static REQUESTS: Table = Table {
    tag: b'q',
    name: "requests",
    columns: &[
        Column("id", Serial),
        Column("token", Name),
        Column("time", Integer),
        Column("type", Name),
        Column("key", Name),
        Column("action", Name),
        Column("name", Name),
        Column("version", Integer),
        Column("json", Json),
    ],
    key_columns: 1,
    is_cached: true,
    announce: Announce::Nothing,
};

pub(crate) static REQUESTS_BY_ID: Index =
    Index { name: "requests_by_id", table: &REQUESTS, fixed: &[], ordered: &["id"], only: None };

/// What processes tell operators. No block reads it.
pub(crate) static NOTES: Table = Table {
    tag: b'w',
    name: "notes",
    columns: &[Column("subject", Name), Column("error", Prose), Column("expires", Integer)],
    key_columns: 1,
    is_cached: false,
    announce: Announce::Earliest("expires"),
};

pub(crate) static NOTES_BY_EXPIRY: Index = Index {
    name: "notes_by_expiry",
    table: &NOTES,
    fixed: &[],
    ordered: &["expires"],
    only: Some(&["expires"]),
};
