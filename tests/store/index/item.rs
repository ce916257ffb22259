//! The transactor that most of these tests use, and a program that has none of its indexes.

use transactors::index::{Entry, Key, Query};

pub use crate::support::*;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub label: String,
    pub rank: i64,
    pub code: Option<String>,
    pub tags: Vec<String>,
}

#[transactor(stored = "item")]
impl Item {
    #[index]
    pub fn by_rank(&self) -> i64 {
        assert!(self.label != "panic", "no rank for this one");
        self.rank
    }

    #[index]
    pub fn by_label(&self) -> (String, i64) {
        (self.label.clone(), self.rank)
    }

    #[index(unique)]
    pub fn by_code(&self) -> Option<String> {
        self.code.clone()
    }

    #[index(many)]
    pub fn by_tag(&self) -> Vec<String> {
        self.tags.clone()
    }

    pub fn get(&self) -> Self {
        self.clone()
    }

    #[mail]
    pub fn set(&mut self, item: Item) {
        *self = item;
    }

    pub fn add(&mut self, amount: i64) {
        self.rank += amount;
    }

    pub fn leave(&mut self, cx: &Context<Self>) {
        self.rank ^= 1;
        cx.remove();
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Unindexed(Item);

#[transactor(stored = "item")]
impl Unindexed {
    pub fn get(&self) -> Item {
        self.0.clone()
    }

    pub fn set(&mut self, item: Item) {
        self.0 = item;
    }
}

pub fn items() -> StoreBuilder {
    Store::builder().with::<Item>()
}

pub fn unindexed() -> StoreBuilder {
    Store::builder().with::<Unindexed>()
}

pub async fn open_ready(place: &Place, builder: StoreBuilder) -> Store {
    let store = place.open_with(builder).await;
    store.ready().await.unwrap();
    store
}

pub fn ranked(rank: i64) -> Item {
    Item { rank, ..Item::default() }
}

pub fn coded(code: impl ToString) -> Item {
    Item { code: Some(code.to_string()), ..Item::default() }
}

pub async fn put(store: &Store, key: impl std::fmt::Display, item: Item) -> Result<()> {
    store.get::<Item>(key).set(item).await
}

/// Each has its number as its key and its rank.
pub async fn fill(store: &Store, numbers: impl IntoIterator<Item = i64>) {
    for some in Vec::from_iter(numbers).chunks(500) {
        let all = || try_join_all(some.iter().map(|number| put(store, number, ranked(*number))));
        atomic(all).await.unwrap();
    }
}

pub fn pairs<K>(entries: Vec<Entry<Item, K>>) -> Vec<(K, String)> {
    entries.into_iter().map(|entry| (entry.key, entry.handle.key().into())).collect()
}

pub async fn keys<T: Storable, K: Key>(query: Query<T, K>) -> Result<Vec<K>> {
    Ok(query.take(usize::MAX).await?.into_iter().map(|entry| entry.key).collect())
}

/// Holds each index against one that is computed afresh from the states.
pub async fn assert_indexes_are_right(store: &Store) {
    async fn compare<K: Key + Ord, I: IntoIterator<Item = K>>(
        states: &[(String, Item)],
        query: Query<Item, K>,
        keys: impl Fn(&Item) -> I,
    ) {
        let each = |(owner, item): &(String, Item)| {
            Vec::from_iter(keys(item).into_iter().map(|key| (key, owner.clone())))
        };
        let expected = std::collections::BTreeSet::from_iter(states.iter().flat_map(each));
        assert_eq!(pairs(query.stream().try_collect().await.unwrap()), Vec::from_iter(expected));
    }
    let owners: Vec<String> = store.keys::<Item>("").try_collect().await.unwrap();
    let state = async |key: String| (key.clone(), store.get::<Item>(key).get().await.unwrap());
    let states = &join_all(owners.into_iter().map(state)).await;
    compare(states, ItemRef::by_rank(store), |item| [item.by_rank()]).await;
    compare(states, ItemRef::by_label(store), |item| [item.by_label()]).await;
    compare(states, ItemRef::by_code(store), Item::by_code).await;
    compare(states, ItemRef::by_tag(store), Item::by_tag).await;
}

pub fn assert_kind<T: std::fmt::Debug>(outcome: Result<T>, kind: StoreErrorKind, texts: &[&str]) {
    let error = outcome.unwrap_err();
    assert_eq!(error.store_kind(), Some(kind), "{error}");
    assert!(texts.iter().all(|text| error.to_string().contains(text)), "{error}");
}

/// Where blocks wait until the test lets them on. It stays open for their reruns.
#[derive(Clone, Default)]
pub struct Gate(tokio::sync::watch::Sender<(usize, bool)>);

impl Gate {
    pub async fn pass(&self) {
        self.0.send_modify(|(arrivals, _)| *arrivals += 1);
        drop(self.0.subscribe().wait_for(|(_, is_open)| *is_open).await);
    }

    pub async fn has_had(&self, count: usize) {
        drop(self.0.subscribe().wait_for(|(arrivals, _)| *arrivals >= count).await);
    }

    pub fn arrivals(&self) -> usize {
        self.0.borrow().0
    }

    pub fn open(&self) {
        self.0.send_modify(|(_, is_open)| *is_open = true);
    }
}
