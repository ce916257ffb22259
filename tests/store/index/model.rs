//! Every kind of query, held against a `BTreeMap` under a seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use futures::future::BoxFuture;
use transactors::index::{Cursor, Key, Query};

use super::item::*;

const TEXTS: [&str; 12] =
    ["", "\0", "\0\0", "\x01", "a", "a\0", "a\0b", "a\x01", "ab", "é", "\u{d7ff}", "\u{10ffff}"];
const NUMBERS: [i64; 9] = [i64::MIN, i64::MIN + 1, -256, -1, 0, 1, 255, 256, i64::MAX];

type Model = BTreeMap<String, Item>;

fn text(random: &mut Rng) -> String {
    TEXTS[random.usize(..TEXTS.len())].into()
}

fn number(random: &mut Rng) -> i64 {
    NUMBERS[random.usize(..NUMBERS.len())]
}

fn bounds<K>(random: &mut Rng, draw: impl Fn(&mut Rng) -> K) -> (Bound<K>, Bound<K>) {
    let mut bound = || match random.u8(..3) {
        0 => Bound::Unbounded,
        1 => Bound::Included(draw(random)),
        _ => Bound::Excluded(draw(random)),
    };
    (bound(), bound())
}

/// A query, and what it should give.
struct Trial<K> {
    query: Query<Item, K>,
    expected: Vec<(K, String)>,
}

impl<K: Key + Ord> Trial<K> {
    fn new<I>(query: Query<Item, K>, model: &Model, keys: impl Fn(&String, &Item) -> I) -> Self
    where
        I: IntoIterator<Item = K>,
    {
        let each = |(owner, item): (&String, &Item)| {
            Vec::from_iter(keys(owner, item).into_iter().map(|key| (key, owner.clone())))
        };
        Self { query, expected: Vec::from_iter(BTreeSet::from_iter(model.iter().flat_map(each))) }
    }

    fn narrow(
        mut self,
        step: impl FnOnce(Query<Item, K>) -> Query<Item, K>,
        keeps: impl Fn(&K) -> bool,
    ) -> Self {
        self.expected.retain(|(key, _)| keeps(key));
        Self { query: step(self.query), ..self }
    }

    async fn run(self, random: &mut Rng, is_in_block: bool) -> Result<()> {
        let Self { mut query, mut expected } = self;
        for _ in 0..random.u8(..3) {
            query = query.rev();
            expected.reverse();
        }
        let limit = random.usize(..5);
        match random.u8(..5) {
            0 => assert_eq!(query.count().await?, expected.len() as u64),
            1 => assert_eq!(pairs(Vec::from_iter(query.first().await?)).first(), expected.first()),
            2 => assert_eq!(pairs(query.take(limit).await?), expected[..limit.min(expected.len())]),
            3 if !is_in_block => assert_eq!(pairs(query.stream().try_collect().await?), expected),
            _ => {
                let (mut found, mut page) = (Vec::new(), query.clone().take(limit + 1).await?);
                while let Some(last) = page.last() {
                    let cursor: Cursor = last.cursor().to_string().parse()?;
                    found.extend(pairs(page));
                    page = query.clone().after(&cursor).take(limit + 1).await?;
                }
                assert_eq!(found, expected);
            }
        }
        Ok(())
    }
}

async fn query(store: &Store, model: &Model, random: &mut Rng, is_in_block: bool) -> Result<()> {
    let mut trial = match random.u8(..5) {
        0 => Trial::new(store.all::<Item>(), model, |owner, _| [owner.clone()]),
        1 => Trial::new(ItemRef::by_code(store), model, |_, item| item.by_code()),
        2 => Trial::new(ItemRef::by_tag(store), model, |_, item| item.by_tag()),
        3 => {
            let trial = Trial::new(ItemRef::by_rank(store), model, |_, item| [item.rank]);
            let range = bounds(random, number);
            let trial = trial.narrow(|query| query.range(range), |key| range.contains(key));
            return trial.run(random, is_in_block).await;
        }
        _ => return query_pairs(store, model, random).run(random, is_in_block).await,
    };
    for _ in 0..random.u8(..3) {
        let (given, range) = (text(random), bounds(random, text));
        trial = match random.u8(..3) {
            0 => trial.narrow(|query| query.matching(&*given), |key| *key == given),
            1 => trial.narrow(|query| query.starting_with(&given), |key| key.starts_with(&given)),
            _ => trial.narrow(|query| query.range(range.clone()), |key| range.contains(key)),
        };
    }
    trial.run(random, is_in_block).await
}

fn query_pairs(store: &Store, model: &Model, random: &mut Rng) -> Trial<(String, i64)> {
    let mut trial = Trial::new(ItemRef::by_label(store), model, |_, item| [item.by_label()]);
    let pair = |random: &mut Rng| (text(random), number(random));
    for _ in 0..random.u8(..3) {
        let (given, whole) = (pair(random), bounds(random, pair));
        let leading = bounds(random, |random| (text(random),));
        trial = match random.u8(..4) {
            0 => trial.narrow(|query| query.matching(given.clone()), |key| *key == given),
            1 => trial.narrow(|query| query.matching((&given.0,)), |key| key.0 == given.0),
            2 => trial.narrow(|query| query.range(whole.clone()), |key| whole.contains(key)),
            _ => trial.narrow(
                |query| query.range(leading.clone()),
                |key| leading.contains(&(key.0.clone(),)),
            ),
        };
    }
    trial
}

async fn write(store: &Store, model: &mut Model, random: &mut Rng) -> Result<()> {
    let (key, tags) = (text(random), Vec::from_iter((0..random.u8(..4)).map(|_| text(random))));
    let code = random.bool().then(|| text(random));
    let item = Item { label: text(random), rank: number(random), code, tags };
    let mut others = model.iter().filter(|(other, _)| **other != key);
    let is_taken = item.code.is_some() && others.any(|(_, other)| other.code == item.code);
    let (outcome, fails) = match random.u8(..8) {
        0 => {
            assert_eq!(store.remove::<Item>(&key).await?, model.remove(&key).is_some());
            return Ok(());
        }
        1 => return store.get::<Item>(&key).leave().await.map(|()| drop(model.remove(&key))),
        2 => {
            let inserted = store.insert(&key, item.clone()).await;
            (inserted.map(drop), is_taken || model.contains_key(&key))
        }
        _ => (put(store, &key, item.clone()).await, is_taken),
    };
    match fails {
        true => assert_kind(outcome, StoreErrorKind::Duplicate, &[]),
        false => outcome.map(|()| drop(model.insert(key, item)))?,
    }
    Ok(())
}

/// Some steps, which may be blocks of further steps. Gives the model as it is after them.
fn steps(store: &Store, mut model: Model, seed: u64, depth: u8) -> BoxFuture<'_, Result<Model>> {
    Box::pin(async move {
        let random = &mut Rng::with_seed(seed);
        for _ in 0..6 {
            match random.u8(..5) {
                0 if depth < 3 => {
                    let (seed, fails, before) = (random.u64(..), random.u8(..3) == 0, &model);
                    let block = atomic(|| async move {
                        let after = steps(store, before.clone(), seed, depth + 1).await?;
                        if fails { Err(Error::abort("undone")) } else { Ok(after) }
                    });
                    match block.await {
                        Err(Error::Aborted(_)) => {}
                        other => model = other?,
                    }
                }
                1 | 2 => write(store, &mut model, random).await?,
                _ => query(store, &model, random, depth > 0).await?,
            }
        }
        Ok(model)
    })
}

#[apply(on_every_store)]
async fn queries_agree_with_a_map_through_rollbacks_evictions_and_restarts(place: &Place) {
    let (mut store, mut model) = (place.open_with(items().cache(2)).await, Model::new());
    for seed in 0..rounds(if place.kind == Kind::Memory { 400 } else { 80 }) as u64 {
        println!("seed {seed}");
        model = steps(&store, model, seed, 0).await.unwrap();
        if seed % 16 == 15 {
            store = place.reopen(store, items().cache([0, 2, 100][seed as usize % 3])).await;
        }
    }
    assert_indexes_are_right(&store).await;
}
