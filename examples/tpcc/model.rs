//! The stored transactors. Money is in cents, and rates are in ten-thousandths.
//!
//! The specification keeps a district's tax, takings and next order number in one row. Here they are
//! three transactors, since blocks conflict by transactor: an order then never waits for a payment.

use serde::{Deserialize, Serialize};
use transactors::{Store, StoreBuilder, transactor};

use super::input::{District, Want, now};

pub fn builder() -> StoreBuilder {
    let places = Store::builder().with::<Site>().with::<Takings>().with::<Numbering>();
    places.with::<Item>().with::<Stock>().with::<Customer>().with::<Payment>().with::<Order>()
}

/// What never changes about a warehouse or a district.
#[derive(Clone, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    pub address: [String; 5],
    pub tax: i64,
}

#[transactor(stored = "site", must_exist)]
impl Site {
    pub fn tax(&self) -> i64 {
        self.tax
    }

    pub fn details(&self) -> Site {
        self.clone()
    }
}

/// What a warehouse or a district has been paid this year.
#[derive(Clone, Serialize, Deserialize)]
pub struct Takings(pub i64);

#[transactor(stored = "takings", must_exist)]
impl Takings {
    pub fn total(&self) -> i64 {
        self.0
    }

    pub fn add(&mut self, amount: i64) {
        self.0 += amount;
    }
}

/// The number of a district's newest order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Numbering(pub u32);

#[transactor(stored = "numbering", must_exist)]
impl Numbering {
    pub fn newest(&self) -> u32 {
        self.0
    }

    pub fn advance(&mut self) -> u32 {
        self.0 += 1;
        self.0
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Item {
    pub name: String,
    pub price: i64,
    pub image: u32,
    pub description: String,
}

#[transactor(stored = "item", must_exist)]
impl Item {
    pub fn price(&self) -> i64 {
        self.price
    }
}

/// One item in one warehouse.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stock {
    pub quantity: u32,
    pub sold: u32,
    pub orders: u32,
    pub remote_orders: u32,
    /// One for each district.
    pub labels: [String; 10],
    pub description: String,
}

#[transactor(stored = "stock", must_exist)]
impl Stock {
    pub fn key_of(warehouse: u32, item: u32) -> String {
        format!("{warehouse}/{item}")
    }

    pub fn quantity(&self) -> u32 {
        self.quantity
    }

    /// Restocks if it runs low, and returns the district's label.
    pub fn take(&mut self, want: Want, district: District) -> String {
        if self.quantity < want.quantity + 10 {
            self.quantity += 91;
        }
        self.quantity -= want.quantity;
        self.sold += want.quantity;
        self.orders += 1;
        self.remote_orders += u32::from(want.supplier != district.warehouse);
        self.labels[district.number as usize - 1].clone()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Customer {
    pub district: District,
    pub first_name: String,
    pub last_name: String,
    pub address: [String; 5],
    pub phone: String,
    pub since: i64,
    pub has_bad_credit: bool,
    pub credit_limit: i64,
    pub discount: i64,
    pub balance: i64,
    pub paid: i64,
    pub payments: u32,
    pub deliveries: u32,
    pub notes: String,
}

#[transactor(stored = "customer", must_exist)]
impl Customer {
    pub fn key_of(district: District, number: u32) -> String {
        format!("{district}/{number}")
    }

    #[index]
    pub fn by_name(&self) -> (u32, u32, String, String) {
        let District { warehouse, number } = self.district;
        (warehouse, number, self.last_name.clone(), self.first_name.clone())
    }

    pub fn discount(&self) -> i64 {
        self.discount
    }

    pub fn balance(&self) -> i64 {
        self.balance
    }

    /// Returns the new balance.
    pub fn pay(&mut self, amount: i64, at: District) -> i64 {
        self.balance -= amount;
        self.paid += amount;
        self.payments += 1;
        if self.has_bad_credit {
            self.notes.insert_str(0, &format!("{amount} at {at}; "));
            self.notes.truncate(500);
        }
        self.balance
    }

    pub fn charge(&mut self, amount: i64) {
        self.balance += amount;
        self.deliveries += 1;
    }
}

/// A record of one, which is never read again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Payment {
    pub customer: CustomerRef,
    pub district: District,
    pub time: i64,
    pub amount: i64,
    pub note: String,
}

#[transactor(stored = "payment", must_exist)]
impl Payment {}

/// Its lines are always used together, so they are part of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub district: District,
    pub number: u32,
    pub customer: CustomerRef,
    pub time: i64,
    pub carrier: Option<u32>,
    pub line_count: usize,
    pub lines: Vec<Line>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    pub item: u32,
    pub supplier: u32,
    pub quantity: u32,
    pub amount: i64,
    pub label: String,
    pub delivered: Option<i64>,
}

#[transactor(stored = "order", must_exist)]
impl Order {
    /// Padded, so that the keys of a district's orders are in the order of their numbers.
    pub fn key_of(district: District, number: u32) -> String {
        format!("{district}/{number:010}")
    }

    #[index]
    pub fn by_customer(&self) -> (CustomerRef, u32) {
        (self.customer.clone(), self.number)
    }

    /// An order leaves this index as it is delivered.
    #[index]
    pub fn undelivered(&self) -> Option<(u32, u32, u32)> {
        let District { warehouse, number } = self.district;
        self.carrier.is_none().then_some((warehouse, number, self.number))
    }

    pub fn details(&self) -> Order {
        self.clone()
    }

    pub fn items(&self) -> Vec<u32> {
        self.lines.iter().map(|line| line.item).collect()
    }

    pub async fn deliver(&mut self, carrier: u32) -> transactors::Result<()> {
        self.carrier = Some(carrier);
        self.lines.iter_mut().for_each(|line| line.delivered = Some(now()));
        self.customer.charge(self.lines.iter().map(|line| line.amount).sum()).await
    }
}
