//! Lists of numbers that exist only as ranges of an index, so that every append is a phantom to a reader.

use serde::{Deserialize, Serialize};
use transactors::index::Entry;
use transactors::{Result, Store, atomic, transactor};

#[derive(Clone, Serialize, Deserialize)]
pub struct Element {
    list: i64,
    position: u64,
    value: i64,
    moves: u32,
}

/// The list, position, value and moves.
type Place = (i64, u64, i64, u32);

#[transactor(stored = "element", must_exist)]
impl Element {
    #[index]
    fn by_place(&self) -> (i64, u64, i64, u32) {
        (self.list, self.position, self.value, self.moves)
    }

    /// Replaces its entry with one at the same position.
    pub fn shift(&mut self) {
        self.moves += 1;
    }
}

pub async fn read(store: &Store, list: i64) -> Result<Vec<i64>> {
    let entries = ElementRef::by_place(store).matching((list,)).take(usize::MAX).await?;
    Ok(entries.into_iter().map(|entry| entry.key.2).collect())
}

/// Returns its position. It reads only from the end of the list back to the last element.
pub async fn append(store: &Store, list: i64, value: i64) -> Result<u64> {
    atomic(|| async { append_after(store, list, last(store, list).await?, value).await }).await
}

pub async fn last(store: &Store, list: i64) -> Result<Option<Entry<Element, Place>>> {
    ElementRef::by_place(store).matching((list,)).rev().first().await
}

/// For the block that has found `last`.
pub async fn append_after(
    store: &Store,
    list: i64,
    last: Option<Entry<Element, Place>>,
    value: i64,
) -> Result<u64> {
    // So that readers meet removals too.
    if let Some(last) = last.as_ref().filter(|_| value % 3 == 0) {
        last.handle.shift().await?;
    }
    let position = last.map_or(0, |last| last.key.1 + 1);
    store.insert(format!("{list} {value}"), Element { list, position, value, moves: 0 }).await?;
    Ok(position)
}
