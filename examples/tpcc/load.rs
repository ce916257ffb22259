//! The company's first data.
//!
//! It is loaded in chunks. Each is one block, which also records that the chunk is there. So a load
//! that is cut short goes on at the next start, and several processes can share one.

use std::ops::Range;

use anyhow::{Result, ensure};
use fastrand::Rng;
use futures::future::try_join_all;
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};
use transactors::{Storable, Store, atomic, transactor};

use super::input::{DISTRICTS, District, Scale, address, description, now, text};
use super::model::{self, Customer, Item, Line, Numbering, Order, Payment, Site, Stock, Takings};

const CHUNK: u32 = 100;
const CHUNKS_AT_ONCE: usize = 32;
/// What each customer has paid at the start.
const FIRST_PAYMENT: i64 = 1000;

/// How far the load has got with one thing: the size that it is loaded at, or 0.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress(u32);

#[transactor(stored = "progress")]
impl Progress {
    pub fn size(&self) -> u32 {
        self.0
    }

    /// Returns the size, which only the first call sets.
    pub fn begin(&mut self, size: u32) -> u32 {
        if self.0 == 0 {
            self.0 = size;
        }
        self.0
    }
}

#[derive(Debug)]
enum Chunk {
    Sites(u32),
    Items(Range<u32>),
    Stock(u32, Range<u32>),
    Customers(District, Range<u32>),
    Orders(District, Range<u32>),
}

/// Opens the store, and loads whatever it lacks.
pub async fn open(url: &str, scale: Scale, bar: &ProgressBar) -> Result<Store> {
    // All the items. For each warehouse its stock and its customers, each with an order and a payment,
    // and room for two more of those to come.
    let cache = scale.items + scale.warehouses * (scale.items + 5 * DISTRICTS * scale.customers);
    let store = model::builder().with::<Progress>().cache(cache as usize).open(url).await?;
    let items = store.get::<Progress>("all").begin(scale.items).await?;
    ensure!(items == scale.items, "this store has {items} items, so it needs another `--shrink`");
    store.ready().await?;
    load(&store, scale, bar).await?;
    Ok(store)
}

async fn load(store: &Store, scale: Scale, bar: &ProgressBar) -> Result<()> {
    let chunks = chunks(scale);
    bar.set_length(chunks.len() as u64);
    let loads = stream::iter(chunks.into_iter().zip(0..)).map(|(chunk, seed)| {
        let store = store.clone();
        tokio::spawn(async move { atomic(|| chunk.load(&store, scale, seed)).await })
    });
    let mut loads = loads.buffer_unordered(CHUNKS_AT_ONCE);
    while let Some(loaded) = loads.next().await {
        loaded??;
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(())
}

fn chunks(scale: Scale) -> Vec<Chunk> {
    let ranges = |last: u32| {
        (1..=last).step_by(CHUNK as usize).map(move |first| first..(first + CHUNK).min(last + 1))
    };
    let mut chunks = Vec::from_iter(ranges(scale.items).map(Chunk::Items));
    for warehouse in 1..=scale.warehouses {
        chunks.push(Chunk::Sites(warehouse));
        chunks.extend(ranges(scale.items).map(|items| Chunk::Stock(warehouse, items)));
        for district in District::all_of(warehouse) {
            chunks.extend(ranges(scale.customers).map(|some| Chunk::Customers(district, some)));
            chunks.extend(ranges(scale.customers).map(|some| Chunk::Orders(district, some)));
        }
    }
    chunks
}

impl Chunk {
    async fn load(&self, store: &Store, scale: Scale, seed: u64) -> transactors::Result<()> {
        let progress = store.get::<Progress>(format!("{self:?}"));
        if progress.size().await? > 0 {
            return Ok(());
        }
        progress.begin(scale.items).await?;
        let rng = &mut Rng::with_seed(seed);
        match *self {
            Self::Sites(warehouse) => load_sites(store, scale, rng, warehouse).await,
            Self::Items(ref items) => {
                insert_all(store, items, |number| (number.to_string(), item(rng))).await
            }
            Self::Stock(warehouse, ref items) => {
                insert_all(store, items, |item| (Stock::key_of(warehouse, item), stock(rng))).await
            }
            Self::Customers(district, ref numbers) => {
                let key = |number| Customer::key_of(district, number);
                let customer = |number| (key(number), customer(rng, scale, district, number));
                insert_all(store, numbers, customer).await?;
                let payment = |number| {
                    let (customer, note) = (store.get::<Customer>(key(number)), text(rng, 12, 24));
                    let (time, amount) = (now(), FIRST_PAYMENT);
                    (key(number), Payment { customer, district, time, amount, note })
                };
                insert_all(store, numbers, payment).await
            }
            Self::Orders(district, ref numbers) => {
                let key = |number| Order::key_of(district, number);
                let order = |number| (key(number), order(store, rng, scale, district, number));
                insert_all(store, numbers, order).await
            }
        }
    }
}

async fn insert_all<T: Storable>(
    store: &Store,
    numbers: &Range<u32>,
    make: impl FnMut(u32) -> (String, T),
) -> transactors::Result<()> {
    let inserts = numbers.clone().map(make).map(|(key, state)| store.insert(key, state));
    try_join_all(inserts).await.map(drop)
}

async fn load_sites(
    store: &Store,
    scale: Scale,
    rng: &mut Rng,
    warehouse: u32,
) -> transactors::Result<()> {
    let mut site =
        || Site { name: text(rng, 6, 10), address: address(rng), tax: rng.i64(0..=2000) };
    let takings = FIRST_PAYMENT * i64::from(scale.customers);
    store.insert(warehouse, site()).await?;
    store.insert(warehouse, Takings(takings * i64::from(DISTRICTS))).await?;
    for district in District::all_of(warehouse) {
        store.insert(district, site()).await?;
        store.insert(district, Takings(takings)).await?;
        store.insert(district, Numbering(scale.customers)).await?;
    }
    Ok(())
}

fn item(rng: &mut Rng) -> Item {
    Item {
        name: text(rng, 14, 24),
        price: rng.i64(100..=10_000),
        image: rng.u32(1..=10_000),
        description: description(rng),
    }
}

fn stock(rng: &mut Rng) -> Stock {
    Stock {
        quantity: rng.u32(10..=100),
        sold: 0,
        orders: 0,
        remote_orders: 0,
        labels: std::array::from_fn(|_| text(rng, 24, 24)),
        description: description(rng),
    }
}

fn customer(rng: &mut Rng, scale: Scale, district: District, number: u32) -> Customer {
    Customer {
        district,
        first_name: text(rng, 8, 16),
        last_name: scale.name_of(rng, number),
        address: address(rng),
        phone: text(rng, 16, 16),
        since: now(),
        has_bad_credit: rng.u8(..10) == 0,
        credit_limit: 5_000_000,
        discount: rng.i64(0..=5000),
        balance: -FIRST_PAYMENT,
        paid: FIRST_PAYMENT,
        payments: 1,
        deliveries: 0,
        notes: text(rng, 300, 500),
    }
}

fn order(store: &Store, rng: &mut Rng, scale: Scale, district: District, number: u32) -> Order {
    // Multiplying by a prime shuffles the customers, so that each has one order.
    let buyer = number * 7919 % scale.customers + 1;
    let (is_delivered, line_count) = (number <= scale.customers * 7 / 10, rng.usize(5..=15));
    let line = |_| Line {
        item: rng.u32(1..=scale.items),
        supplier: district.warehouse,
        quantity: 5,
        amount: if is_delivered { 0 } else { rng.i64(1..=999_999) },
        label: text(rng, 24, 24),
        delivered: is_delivered.then(now),
    };
    let lines = (0..line_count).map(line).collect();
    Order {
        district,
        number,
        customer: store.get::<Customer>(Customer::key_of(district, buyer)),
        time: now(),
        carrier: is_delivered.then(|| rng.u32(1..=10)),
        line_count,
        lines,
    }
}
