//! Stored letters and outbox jobs that have failed: their rows, and adding one.

use std::error::Error as StdError;
use std::fmt::{self, Write as _};
use std::iter::successors;
use std::time::SystemTime;

use super::address::Address;
use super::core::{Time, note};
use crate::backend::format::DEAD_LETTERS;
use crate::table::{Row, RowKey, Text, Value, Write, values};
use crate::util::metric;
use crate::{Error, on_commit};

/// Stored mail, one firing of a stored timer, or a job of an outbox, that has failed.
///
/// It stays in the store until [`Store::resend`](crate::Store::resend) or
/// [`Store::discard`](crate::Store::discard).
#[derive(Clone)]
pub struct StoredLetter {
    id: i64,
    pub(super) failed: Failed,
    error: Text,
    time: Time,
}

/// What a dead letter keeps, so that it can be sent again.
#[derive(Clone)]
pub(super) enum Failed {
    Mail { to: Address, method: Text, arguments: Text },
    Job { outbox: Text, token: Text, item: Text },
}

impl StoredLetter {
    pub(super) fn read(row: &Row) -> Self {
        let mut fields = row.fields();
        let (id, to, method) = (fields.integer(), Address::read(&mut fields), fields.text());
        let (arguments, error, time) = (fields.text(), fields.text(), Time(fields.integer()));
        let failed = match fields.optional_text() {
            None => Failed::Mail { to, method, arguments },
            Some(outbox) => Failed::Job { outbox, token: to.key, item: arguments },
        };
        Self { id, failed, error, time }
    }

    /// What to give to [`Store::resend`](crate::Store::resend) or
    /// [`Store::discard`](crate::Store::discard).
    pub fn id(&self) -> u64 {
        self.id.cast_unsigned()
    }

    /// The name of its outbox, if it is a job.
    pub fn outbox(&self) -> Option<&str> {
        match &self.failed {
            Failed::Mail { .. } => None,
            Failed::Job { outbox, .. } => Some(outbox),
        }
    }

    /// The name under which its recipient's type is stored, and that one's key. For a job, the
    /// first is empty and the second is the job's id.
    pub fn recipient(&self) -> (&str, &str) {
        match &self.failed {
            Failed::Mail { to, .. } => (&to.type_name, &to.key),
            Failed::Job { token, .. } => ("", token),
        }
    }

    /// The name of its method, without that of the type. It is empty for a job.
    pub fn method(&self) -> &str {
        match &self.failed {
            Failed::Mail { method, .. } => method,
            Failed::Job { .. } => "",
        }
    }

    /// A JSON object, with each argument under its name. For a job, it is the item's JSON.
    pub fn arguments(&self) -> &str {
        let (Failed::Mail { arguments: json, .. } | Failed::Job { item: json, .. }) = &self.failed;
        json
    }

    /// The text of the error or panic, followed by those of its sources.
    pub fn error(&self) -> &str {
        &self.error
    }

    /// When it failed.
    pub fn time(&self) -> SystemTime {
        self.time.into()
    }
}

impl fmt::Debug for StoredLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredLetter")
            .field("id", &self.id())
            .field("outbox", &self.outbox())
            .field("recipient", &self.recipient())
            .field("method", &self.method())
            .field("arguments", &self.arguments())
            .field("error", &self.error())
            .field("time", &self.time())
            .finish()
    }
}

/// The key that stands for all ids that no dead letter has had yet. Each new dead letter invalidates it.
pub(super) fn unused_ids() -> RowKey {
    RowKey::new::<Value>(&DEAD_LETTERS, [])
}

/// Adds a dead letter, in the current block.
pub(super) fn note_dead_letter(failed: Failed, error: &Error, now: Time) {
    let (error, none) = (with_sources(error), Text::default());
    let row = match &failed {
        Failed::Mail { to, method, arguments } => {
            values![0, &to.type_name, &to.key, method, arguments, &error, now, None::<Text>]
        }
        Failed::Job { outbox, token, item } => {
            values![0, &none, token, &none, item, &error, now, outbox]
        }
    };
    note(Write::Append(&DEAD_LETTERS, row.into()));
    note(Write::Invalidate(unused_ids()));
    on_commit(metric::count_dead_letter);
    on_commit(move || match failed {
        Failed::Mail { to, method, .. } => {
            tracing::warn!(%to, ?method, ?error, "a stored dead letter");
        }
        Failed::Job { outbox, token: id, .. } => {
            tracing::warn!(?outbox, ?id, ?error, "a stored dead letter");
        }
    });
}

/// The text of an error and of its sources, without repeating any.
pub(super) fn with_sources(error: &dyn StdError) -> Text {
    let mut text = error.to_string();
    for source in successors(error.source(), |&source| source.source()).map(ToString::to_string) {
        if !text.contains(&source) {
            let _ = write!(text, ": {source}");
        }
    }
    text.into()
}
