//! The five transactions. Each function is the body of one block.
//!
//! Calls that are joined load their transactors together. Calls on transactors that every client
//! wants come as late as they can, since a block holds what it has written until it ends.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use transactors::{Error, Result, Store, StoreErrorKind, atomic};

use super::input::{District, Input, Want, Who, now};
use super::model::{
    Customer, CustomerRef, Item, ItemRef, Line, Numbering, Order, OrderRef, Payment, Site, Stock,
    StockRef, Takings,
};

/// Returns whether it has committed, which an order for an unknown item does not.
pub async fn run(store: &Store, input: &Input) -> Result<bool> {
    match *input {
        Input::NewOrder { district, customer, ref wants } => {
            match atomic(|| new_order(store, district, customer, wants)).await {
                Err(error) if error.store_kind() == Some(StoreErrorKind::NotFound) => {
                    return Ok(false);
                }
                total => _ = total?,
            }
        }
        Input::Payment { district, home, ref who, amount } => {
            let id = fastrand::u128(..);
            atomic(|| payment(store, id, district, home, who, amount)).await?;
        }
        Input::OrderStatus { district, ref who } => {
            atomic(|| order_status(store, district, who)).await?;
        }
        Input::Delivery { warehouse, carrier } => {
            atomic(|| delivery(store, warehouse, carrier)).await?;
        }
        Input::StockLevel { district, threshold } => {
            atomic(|| stock_level(store, district, threshold)).await?;
        }
    }
    Ok(true)
}

/// Returns what the order costs.
async fn new_order(store: &Store, district: District, buyer: u32, wants: &[Want]) -> Result<i64> {
    let customer = store.get::<Customer>(Customer::key_of(district, buyer));
    let discount = customer.discount().await?;
    let tax = store.get::<Site>(district.warehouse).tax().await?
        + store.get::<Site>(district).tax().await?;

    let items = Vec::from_iter(wants.iter().map(|want| store.get::<Item>(want.item)));
    let stock_of = |want: &Want| store.get::<Stock>(Stock::key_of(want.supplier, want.item));
    let stocks = Vec::from_iter(wants.iter().map(stock_of));
    let labels =
        try_join_all(stocks.iter().zip(wants).map(|(stock, &want)| stock.take(want, district)));
    let (labels, prices) =
        futures::try_join!(labels, try_join_all(items.iter().map(ItemRef::price)))?;
    let line = |((want, price), label): ((&Want, i64), String)| {
        let Want { supplier, item, quantity } = *want;
        let amount = price * i64::from(quantity);
        Line { item, supplier, quantity, amount, label, delivered: None }
    };
    let lines = Vec::from_iter(wants.iter().zip(prices).zip(labels).map(line));
    let sum: i64 = lines.iter().map(|line| line.amount).sum();

    let (number, line_count) = (store.get::<Numbering>(district).advance().await?, wants.len());
    let order = Order { district, number, customer, time: now(), carrier: None, line_count, lines };
    store.insert(Order::key_of(district, number), order).await?;
    Ok(sum * (10_000 - discount) * (10_000 + tax) / 100_000_000)
}

/// A customer of `home` pays at `district`. Returns the new balance.
async fn payment(
    store: &Store,
    id: u128,
    district: District,
    home: District,
    who: &Who,
    amount: i64,
) -> Result<i64> {
    let warehouse = store.get::<Site>(district.warehouse).details().await?;
    let note = format!("{} {}", warehouse.name, store.get::<Site>(district).details().await?.name);
    let customer = find(store, home, who).await?;
    let balance = customer.pay(amount, district).await?;
    store.insert(id, Payment { customer, district, time: now(), amount, note }).await?;

    store.get::<Takings>(district).add(amount).await?;
    store.get::<Takings>(district.warehouse).add(amount).await?;
    Ok(balance)
}

/// A customer's balance and newest order.
async fn order_status(
    store: &Store,
    district: District,
    who: &Who,
) -> Result<(i64, Option<Order>)> {
    let customer = find(store, district, who).await?;
    let balance = customer.balance().await?;
    match OrderRef::by_customer(store).matching((customer,)).rev().first().await? {
        Some(newest) => Ok((balance, Some(newest.handle.details().await?))),
        None => Ok((balance, None)),
    }
}

/// Delivers the oldest undelivered order of each district.
async fn delivery(store: &Store, warehouse: u32, carrier: u32) -> Result<()> {
    let oldest = District::all_of(warehouse).map(|district| {
        OrderRef::undelivered(store).matching((warehouse, district.number)).first()
    });
    let oldest = try_join_all(oldest).await?;
    try_join_all(oldest.iter().flatten().map(|order| order.handle.deliver(carrier))).await?;
    Ok(())
}

/// How many of the items in a district's last 20 orders are running low.
async fn stock_level(store: &Store, district: District, threshold: u32) -> Result<usize> {
    let newest = store.get::<Numbering>(district).newest().await?;
    let orders = (1..=newest).rev().take(20).map(|number| Order::key_of(district, number));
    let orders = Vec::from_iter(orders.map(|key| store.get::<Order>(key)));
    let items = try_join_all(orders.iter().map(OrderRef::items)).await?;
    let items = BTreeSet::from_iter(items.into_iter().flatten());
    let stocks = items.into_iter().map(|item| Stock::key_of(district.warehouse, item));
    let stocks = Vec::from_iter(stocks.map(|key| store.get::<Stock>(key)));
    let quantities = try_join_all(stocks.iter().map(StockRef::quantity)).await?;
    Ok(quantities.into_iter().filter(|quantity| *quantity < threshold).count())
}

/// Of several with one last name, it is the middle one by first name.
async fn find(store: &Store, district: District, who: &Who) -> Result<CustomerRef> {
    let name = match who {
        Who::Number(number) => {
            return Ok(store.get::<Customer>(Customer::key_of(district, *number)));
        }
        Who::LastName(name) => name.as_str(),
    };
    let named = CustomerRef::by_name(store).matching((district.warehouse, district.number, name));
    let named = named.take(usize::MAX).await?;
    let middle = named.get(named.len().saturating_sub(1) / 2).map(|entry| entry.handle.clone());
    middle.ok_or_else(|| Error::abort(format!("nobody in district {district} is called {name}")))
}
