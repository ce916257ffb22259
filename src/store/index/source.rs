//! What a query reads: an index, or the keys of all the transactors of a type.
//!
//! Either is a sequence of *positions*, which are bytes: entries, or keys in UTF-8.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::FutureExt;

use super::build::Goal;
use super::cursor::shorten;
use super::indexed::{Indexed, entry_range, position_of, suspend};
use crate::backend::Direction;
use crate::backend::format::{INDEX_ENTRY_KEYS, STATE_KEYS, STATES};
use crate::store::catalog::Stage;
use crate::store::core::{KeyScan, confirm_snapshot, note_refusal};
use crate::table::{RowKey, Text, values};
use crate::txn::context;
use crate::util::fingerprint::fingerprint;
use crate::{Error, Result};

const MOST_ENTRIES: usize = 100_000;

#[derive(Clone)]
pub(super) struct Source {
    pub(super) indexed: Indexed,
    /// The position of the index, if it is one.
    pub(super) index: Option<usize>,
}

/// What to read of a source.
pub(super) struct Selection {
    pub(super) positions: Range<Vec<u8>>,
    pub(super) direction: Direction,
    pub(super) limit: usize,
    pub(super) only_counts: bool,
}

impl Source {
    pub(super) fn name(&self) -> &str {
        self.index.map_or("Store::all", |at| &self.indexed.indexes().declared[at].name)
    }

    /// Tells its cursors from those of any other.
    pub(super) fn fingerprint(&self) -> u32 {
        let index = self.index.map_or(0, |at| self.indexed.indexes().declared[at].fingerprint());
        shorten(fingerprint(self.indexed.type_name().bytes().chain(index.to_be_bytes())))
    }

    /// How many positions it finds in the current block, and those themselves.
    pub(super) async fn read(&self, selection: &Selection) -> Result<(usize, Vec<Arc<[u8]>>)> {
        let Selection { positions: Range { start, end }, direction, limit, only_counts } =
            selection;
        let core = &self.indexed.store.core;
        core.enlist()?;
        let (index, range) = match self.index {
            Some(at) => (&INDEX_ENTRY_KEYS, entry_range(self.built_index(at).await?, start, end)),
            None => {
                self.track_keys().await;
                (&STATE_KEYS, self.state_key(start)..self.state_key(end))
            }
        };
        let found_before = context::with(|log| log.map_or(0, |log| log.keys_found()));
        let allowed = MOST_ENTRIES.saturating_sub(found_before);
        let scan =
            KeyScan { index, range, direction: *direction, limit: (allowed + 1).min(*limit) };
        let mut found = Vec::new();
        let mut keep = |key: RowKey| found.extend((!only_counts).then(|| position_of(&key)));
        let count = core.read_range(&scan, &mut keep).await?;
        confirm_snapshot().await;
        if count > allowed {
            return Err(Error::misuse(format_args!(
                "a block may read or count {MOST_ENTRIES} entries, and `{}` takes it past that. \
                 Narrow the query, or use `stream` outside a block",
                self.name()
            )));
        }
        Ok((count, found))
    }

    /// Its id. The block is suspended until it is built.
    async fn built_index(&self, position: usize) -> Result<i64> {
        let catalog = self.indexed.catalog().await?;
        match self.indexed.find(&catalog, position).map_err(note_refusal)? {
            Some(index) if index.stage == Stage::Built => Ok(index.id),
            _ => suspend(self.indexed.await_build(position, Goal::Built)).await,
        }
    }

    /// Has blocks show range readers the transactors that they create or remove, which they do not
    /// until that is needed. The block is suspended while any that did not has yet to end.
    async fn track_keys(&self) {
        if self.indexed.indexes().has_tracked_keys.initialized() {
            return;
        }
        let indexed = self.indexed.clone();
        let mut tracked = Box::pin(async move {
            let (indexes, of_type) = (indexed.indexes(), values![indexed.type_name()]);
            indexes.tracks_keys.store(true, SeqCst);
            let of_type = RowKey::new(&STATES, of_type);
            indexes
                .has_tracked_keys
                .get_or_init(|| indexed.store.core.await_writers(&of_type))
                .await;
            Ok(())
        });
        if context::outside(|| tracked.as_mut().now_or_never()).is_none() {
            suspend(tracked).await
        }
    }

    /// The first key of a state that is not before `position`.
    fn state_key(&self, position: &[u8]) -> RowKey {
        let (text, invalid) =
            position.utf8_chunks().next().map_or(("", &[][..]), |run| (run.valid(), run.invalid()));
        let key = if invalid.is_empty() { text.into() } else { past_all_beginning_with(text) };
        RowKey::new(&STATES, values![self.indexed.type_name(), key])
    }
}

fn past_all_beginning_with(text: &str) -> Text {
    let mut text = String::from(text);
    while let Some(last) = text.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            return format!("{text}{next}").into();
        }
    }
    // It is longer than any key.
    String::from(char::MAX).repeat(257).into()
}
