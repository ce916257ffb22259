//! What a store's tables hold, and the portions in which that is read.

use super::Lease;
use crate::change::{Address, Call, Id, Setting, Text, Time};

/// A page ends with the row that takes it past this many bytes.
pub(in crate::store) const PAGE_BYTES: usize = 1 << 20;

/// A timer's or an item's place among the others.
pub(in crate::store) type Turn = (Time, Id);

pub(in crate::store) const FIRST_TURN: Turn = (Time::EARLIEST, Id(0));

#[derive(Clone)]
pub(in crate::store) struct Dead {
    pub(in crate::store) id: Id,
    pub(in crate::store) to: Address,
    pub(in crate::store) call: Call,
    pub(in crate::store) error: Text,
    pub(in crate::store) time: Time,
}

#[derive(Clone)]
pub(in crate::store) struct Item {
    pub(in crate::store) id: Id,
    pub(in crate::store) outbox: Text,
    /// The id that its handler gets. No other store gives it out, not even a restored copy.
    pub(in crate::store) token: Text,
    pub(in crate::store) json: Text,
    pub(in crate::store) failures: u32,
    pub(in crate::store) due: Time,
}

pub(in crate::store) struct Page<T> {
    pub(in crate::store) rows: Vec<T>,
    pub(in crate::store) is_last: bool,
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
pub(in crate::store) struct Post {
    pub(in crate::store) letters: Page<(Id, Call)>,
    pub(in crate::store) timers: Page<(Text, Setting)>,
}

pub(in crate::store) struct Wanted {
    pub(in crate::store) now: Time,
    pub(in crate::store) except: Vec<Id>,
    pub(in crate::store) limit: usize,
}

#[derive(Default)]
pub(in crate::store) struct Items {
    pub(in crate::store) due: Vec<(Item, Lease)>,
    /// If none is due: when to ask again, unless an item is pushed or postponed before.
    pub(in crate::store) next: Option<Time>,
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
