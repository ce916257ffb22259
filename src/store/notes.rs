//! What processes tell operators: the answer to a request, or why some mail waits. Each note expires.

use super::core::{Core, Time};
use super::dead_letter::with_sources;
use crate::backend::format::NOTES;
use crate::table::{Row, RowKey, Text, Write, values};
use crate::{Error, Result};

pub(super) struct Note {
    /// `None` says that all is well.
    pub(super) error: Option<Text>,
}

impl Note {
    pub(super) fn of(error: Option<&Error>) -> Self {
        Self { error: error.map(|error| with_sources(error)) }
    }

    pub(super) async fn find(core: &Core, subject: &Text) -> Result<Option<Self>> {
        let read = |row: Row| Self { error: row[1].as_text().cloned() };
        core.get(RowKey::new(&NOTES, values![subject]), |row| row.map(read)).await
    }

    pub(super) fn put(&self, subject: &Text, expires: Time) -> Write {
        Write::put(&NOTES, values![subject, self.error.as_ref(), expires])
    }
}
