//! What a store's tables hold, and the portions in which that is read.

use super::Lease;
use crate::change::{Address, Call, Id, Setting, Text, Time};

/// A page ends with the row that takes it past this many bytes.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

/// A timer's or an item's place among the others.
pub(crate) type Turn = (Time, Id);

pub(crate) const FIRST_TURN: Turn = (Time::EARLIEST, Id(0));

#[derive(Clone)]
pub(crate) struct Dead {
    pub(crate) id: Id,
    pub(crate) to: Address,
    pub(crate) call: Call,
    pub(crate) error: Text,
    pub(crate) time: Time,
}

#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) id: Id,
    pub(crate) outbox: Text,
    /// The id that its handler gets. No other store gives it out, not even a restored copy.
    pub(crate) token: Text,
    pub(crate) json: Text,
    pub(crate) failures: u32,
    pub(crate) due: Time,
}

pub(crate) struct Page<T> {
    pub(crate) rows: Vec<T>,
    pub(crate) is_last: bool,
}

impl<T> Page<T> {
    /// Takes no more of `rows` than it keeps.
    pub(super) fn gather<E>(
        rows: impl Iterator<Item = Result<T, E>>,
        limit: usize,
        size: impl Fn(&T) -> usize,
    ) -> Result<Self, E> {
        let (mut kept, mut bytes) = (Vec::new(), 0);
        for row in rows {
            let row = row?;
            bytes += size(&row);
            kept.push(row);
            if kept.len() >= limit || bytes >= PAGE_BYTES {
                return Ok(Self { rows: kept, is_last: false });
            }
        }
        Ok(Self { rows: kept, is_last: true })
    }
}

/// A transactor's next letters by id, and its next timers by turn.
pub(crate) struct Post {
    pub(crate) letters: Page<(Id, Call)>,
    pub(crate) timers: Page<(Text, Setting)>,
}

pub(crate) struct Wanted {
    pub(crate) now: Time,
    pub(crate) except: Vec<Id>,
    pub(crate) limit: usize,
}

#[derive(Default)]
pub(crate) struct Items {
    pub(crate) due: Vec<(Item, Lease)>,
    /// If none is due: when to ask again, unless an item is pushed or postponed before.
    pub(crate) next: Option<Time>,
}

impl Items {
    /// `items` come by turn, from a store that no other process uses.
    pub(super) fn select<E>(
        items: impl Iterator<Item = Result<Item, E>>,
        wanted: &Wanted,
    ) -> Result<Self, E> {
        let mut next = None;
        let free = items.filter(|item| !item.as_ref().is_ok_and(|i| wanted.except.contains(&i.id)));
        let due = free.take_while(|item| {
            next = item.as_ref().ok().map(|item| item.due).filter(|due| *due > wanted.now);
            next.is_none()
        });
        let due = Page::gather(due, wanted.limit, |item| item.json.len())?.rows;
        Ok(Self { due: due.into_iter().map(|item| (item, None)).collect(), next })
    }
}
