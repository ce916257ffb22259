//! The `memory:` store. Its writer is a task, so it follows a paused clock.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::{
    Answer, Backend, Batch, Contents, Dead, FIRST_TURN, FORGOTTEN_AT_ONCE, Failure, Item, Items,
    Page, Post, Turn, Wanted, not_empty,
};
use crate::Result;
use crate::change::{Address, Call, Id, Remembered, Setting, State, Text, Time};
use crate::chore::{self, Chore};

#[derive(Default)]
pub(super) struct Memory(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    last_id: Id,
    states: BTreeMap<Address, State>,
    mail: BTreeMap<Address, BTreeMap<Id, Call>>,
    timers: BTreeMap<Address, Timers>,
    schedule: BTreeMap<Turn, Address>,
    dead: BTreeMap<Id, Dead>,
    results: BTreeMap<Text, Remembered>,
    expiries: BTreeSet<(Time, Text)>,
    items: BTreeMap<Id, Item>,
    outboxes: BTreeSet<(Text, Turn)>,
}

#[derive(Default)]
struct Timers {
    by_name: BTreeMap<Text, Turn>,
    by_turn: BTreeMap<Turn, (Text, Setting)>,
}

impl Tables {
    fn apply(&mut self, batch: &Batch) {
        self.last_id = batch.last_id.unwrap_or(self.last_id);
        for of in &batch.removed {
            self.states.remove(of);
            self.mail.remove(of);
            for turn in self.timers.remove(of).unwrap_or_default().by_turn.keys() {
                self.schedule.remove(turn);
            }
        }
        self.states.extend(batch.states.clone());
        batch.timers().for_each(|(of, name, setting)| self.set_timer(of, name, setting));
        for (to, id) in batch.handled() {
            if self.mail.get_mut(to).is_some_and(|mail| (mail.remove(&id), mail.is_empty()).1) {
                self.mail.remove(to);
            }
        }
        for (to, letters) in &batch.sent {
            self.mail.entry(to.clone()).or_default().extend(letters.iter().cloned());
        }
        batch.unburied.iter().for_each(|id| drop(self.dead.remove(id)));
        self.dead.extend(batch.buried.iter().map(|dead| (dead.id, dead.clone())));
        batch.forgotten.into_iter().for_each(|before| self.forget(before));
        for (id, result) in &batch.results {
            if let Some(old) = self.results.insert(id.clone(), result.clone()) {
                self.expiries.remove(&(old.expires, id.clone()));
            }
            self.expiries.insert((result.expires, id.clone()));
        }
        batch.delivered.iter().for_each(|id| drop(self.take_item(*id)));
        for &(id, due) in &batch.postponed {
            if let Some(item) = self.take_item(id) {
                self.put_item(Item { due, failures: item.failures.saturating_add(1), ..item });
            }
        }
        batch.pushed.iter().for_each(|item| self.put_item(item.clone()));
    }

    fn set_timer(&mut self, of: &Address, name: &Text, setting: Option<&Setting>) {
        let timers = self.timers.entry(of.clone()).or_default();
        if let Some(turn) = timers.by_name.remove(name) {
            timers.by_turn.remove(&turn);
            self.schedule.remove(&turn);
        }
        if let Some(setting) = setting {
            let turn = (setting.due, setting.id);
            timers.by_name.insert(name.clone(), turn);
            timers.by_turn.insert(turn, (name.clone(), setting.clone()));
            self.schedule.insert(turn, of.clone());
        } else if timers.by_name.is_empty() {
            self.timers.remove(of);
        }
    }

    fn forget(&mut self, before: Time) {
        let expired = self.expiries.iter().take_while(|(expires, _)| *expires <= before);
        for entry in expired.take(FORGOTTEN_AT_ONCE).cloned().collect::<Vec<_>>() {
            self.results.remove(&entry.1);
            self.expiries.remove(&entry);
        }
    }

    fn take_item(&mut self, id: Id) -> Option<Item> {
        let item = self.items.remove(&id)?;
        self.outboxes.remove(&(item.outbox.clone(), (item.due, id)));
        Some(item)
    }

    fn put_item(&mut self, item: Item) {
        self.outboxes.insert((item.outbox.clone(), (item.due, item.id)));
        self.items.insert(item.id, item);
    }

    fn contents(&self) -> Batch {
        let named = |timers: &Timers| {
            timers.by_turn.values().map(|(name, set)| (name.clone(), Some(set.clone()))).collect()
        };
        Batch {
            states: self.states.clone(),
            timers: self.timers.iter().map(|(of, timers)| (of.clone(), named(timers))).collect(),
            sent: self
                .mail
                .iter()
                .map(|(to, mail)| (to.clone(), Vec::from_iter(mail.clone())))
                .collect(),
            buried: self.dead.values().cloned().collect(),
            results: self.results.clone(),
            pushed: self.items.values().cloned().collect(),
            last_id: Some(self.last_id).filter(|id| *id != Id(0)),
            ..Batch::default()
        }
    }
}

impl Memory {
    fn read<T: Send + 'static>(&self, read: impl FnOnce(&Tables) -> T) -> Answer<T> {
        ready(Ok(read(&self.0.lock()))).boxed()
    }
}

fn keys_of<V>(table: &BTreeMap<Address, V>, from: &Address, limit: usize) -> Vec<Text> {
    let addresses = table.range(from..).map(|(address, _)| address);
    addresses.take_while(|of| of.kind == from.kind).take(limit).map(|of| of.key.clone()).collect()
}

fn page<T>(rows: impl Iterator<Item = T>, limit: usize, size: impl Fn(&T) -> usize) -> Page<T> {
    let Ok(page) = Page::gather(rows.map(Ok::<_, Infallible>), limit, size);
    page
}

struct Writer(BoxFuture<'static, ()>);

impl Chore for Writer {
    fn run(&mut self) -> impl Future<Output = ()> + Send {
        &mut self.0
    }
}

impl Backend for Memory {
    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        chore::spawn(Writer(writer));
        Ok(())
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    fn last_id(&self) -> Id {
        self.0.lock().last_id
    }

    fn write<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        self.0.lock().apply(batch);
        ready(Ok(())).boxed()
    }

    fn close(&self) -> Answer<()> {
        *self.0.lock() = Tables::default();
        ready(Ok(())).boxed()
    }

    fn state(&self, of: Address) -> Answer<Option<State>> {
        self.read(|tables| tables.states.get(&of).cloned())
    }

    fn timer(&self, of: Address, name: Text) -> Answer<Option<Id>> {
        self.read(|tables| Some(tables.timers.get(&of)?.by_name.get(&name)?.1))
    }

    fn result(&self, id: Text) -> Answer<Option<Remembered>> {
        self.read(|tables| tables.results.get(&id).cloned())
    }

    fn first_expiry(&self) -> Answer<Option<Time>> {
        self.read(|tables| Some(tables.expiries.first()?.0))
    }

    fn keys(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(|tables| keys_of(&tables.states, &from, limit))
    }

    fn recipients(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(|tables| keys_of(&tables.mail, &from, limit))
    }

    fn post(&self, to: Address, (id, turn): (Id, Turn), limit: usize) -> Answer<Post> {
        self.read(|tables| {
            let mail = tables.mail.get(&to).into_iter();
            let letters = mail.flat_map(|mail| mail.range((Excluded(id), Unbounded)));
            let letters = letters.map(|(id, call)| (*id, call.clone()));
            let timers = tables.timers.get(&to).into_iter();
            let timers =
                timers.flat_map(|timers| timers.by_turn.range((Excluded(turn), Unbounded)));
            let timers = timers.map(|(_, timer)| timer.clone());
            Post {
                letters: page(letters, limit, |(_, call)| call.arguments.len()),
                timers: page(timers, limit, |(_, setting)| setting.call.arguments.len()),
            }
        })
    }

    fn schedule(&self, after: Turn, limit: usize) -> Answer<Vec<(Turn, Address)>> {
        self.read(|tables| {
            let later = tables.schedule.range((Excluded(after), Unbounded));
            later.take(limit).map(|(turn, of)| (*turn, of.clone())).collect()
        })
    }

    fn dead_letters(&self, after: Id, limit: usize) -> Answer<Page<Dead>> {
        self.read(|tables| {
            let later = tables.dead.range((Excluded(after), Unbounded));
            page(later.map(|(_, dead)| dead.clone()), limit, |dead| dead.call.arguments.len())
        })
    }

    fn items(&self, outbox: Text, wanted: Wanted) -> Answer<Items> {
        self.read(|tables| {
            let turns = tables.outboxes.range((outbox.clone(), FIRST_TURN)..);
            let turns = turns.take_while(|(name, _)| *name == outbox);
            let items = turns.filter_map(|(_, (_, id))| tables.items.get(id).cloned());
            let Ok(items) = Items::select(items.map(Ok::<_, Infallible>), &wanted);
            items
        })
    }

    fn export(&self) -> Contents {
        stream::iter([Ok(self.0.lock().contents())]).boxed()
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        let tables = self.0.clone();
        Box::pin(async move {
            let batches: Vec<_> = contents.try_collect().await?;
            let mut tables = tables.lock();
            if !tables.contents().is_empty() {
                return Err(not_empty());
            }
            batches.iter().for_each(|batch| tables.apply(batch));
            Ok(())
        })
    }
}
