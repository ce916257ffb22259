//! The specification's consistency conditions 1 to 4. They hold while other processes run, too.

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use futures::future::try_join_all;
use transactors::{Store, atomic};

use super::input::District;
use super::model::{Numbering, Order, OrderRef, Takings};

pub async fn check(store: &Store, warehouses: u32) -> Result<()> {
    for warehouse in 1..=warehouses {
        check_takings(store, warehouse).await?;
        for district in District::all_of(warehouse) {
            check_numbers(store, district).await?;
        }
    }
    check_lines(store).await
}

/// 1: a warehouse has taken what its districts have.
async fn check_takings(store: &Store, warehouse: u32) -> Result<()> {
    let takings = atomic(|| async {
        let parts =
            District::all_of(warehouse).map(async |part| store.get::<Takings>(part).total().await);
        let sum: i64 = try_join_all(parts).await?.into_iter().sum();
        Ok((store.get::<Takings>(warehouse).total().await?, sum))
    });
    let (own, sum) = takings.await?;
    ensure!(own == sum, "warehouse {warehouse} has taken {own}, and its districts {sum}");
    Ok(())
}

/// 2: a district's counter has the number of its newest order, and of its newest undelivered one.
/// 3: the numbers of its undelivered orders have no gap.
async fn check_numbers(store: &Store, district: District) -> Result<()> {
    let orders = store.all::<Order>().starting_with(&format!("{district}/"));
    let undelivered = OrderRef::undelivered(store).matching((district.warehouse, district.number));
    let numbers = atomic(|| async {
        let counter = store.get::<Numbering>(district).newest().await?;
        let newest = orders.clone().rev().first().await?.map(|order| order.key);
        let ends = [undelivered.clone().first().await?, undelivered.clone().rev().first().await?];
        let ends = ends.map(|end| end.map(|order| order.key.2));
        Ok((counter, newest, ends, undelivered.clone().count().await?))
    });
    let (counter, newest, ends, count) = numbers.await?;
    ensure!(
        newest == Some(Order::key_of(district, counter)),
        "district {district} has counted {counter} orders, and its newest is {newest:?}"
    );
    if let [Some(first), Some(last)] = ends {
        ensure!(
            last == counter && u64::from(last - first + 1) == count,
            "district {district} has {count} of {counter} orders undelivered, from {first} to {last}"
        );
    }
    Ok(())
}

/// 4: orders have as many lines as they say. There are too many for one block.
async fn check_lines(store: &Store) -> Result<()> {
    let mut orders = store.all::<Order>().stream();
    while let Some(entry) = orders.try_next().await? {
        let Order { line_count, lines, .. } = entry.handle.details().await?;
        ensure!(line_count == lines.len(), "order {} has lost or gained a line", entry.key);
    }
    Ok(())
}
