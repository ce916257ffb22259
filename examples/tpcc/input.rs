//! What the clients ask for, drawn as the specification says.

use std::fmt;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

pub const DISTRICTS: u32 = 10;
pub const KINDS: [&str; 5] = ["New-Order", "Payment", "Order-Status", "Delivery", "Stock-Level"];

/// The size of the company.
#[derive(Clone, Copy)]
pub struct Scale {
    pub warehouses: u32,
    pub items: u32,
    /// Of each district. Each begins with one order.
    pub customers: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct District {
    pub warehouse: u32,
    pub number: u32,
}

pub enum Who {
    Number(u32),
    LastName(String),
}

#[derive(Clone, Copy)]
pub struct Want {
    pub supplier: u32,
    pub item: u32,
    pub quantity: u32,
}

/// Money is in cents.
pub enum Input {
    NewOrder { district: District, customer: u32, wants: Vec<Want> },
    Payment { district: District, home: District, who: Who, amount: i64 },
    OrderStatus { district: District, who: Who },
    Delivery { warehouse: u32, carrier: u32 },
    StockLevel { district: District, threshold: u32 },
}

impl Scale {
    /// The specification's, with its items and customers divided by `shrink`.
    pub fn new(warehouses: u32, shrink: u32) -> Self {
        Self { warehouses, items: 100_000 / shrink, customers: 3_000 / shrink }
    }

    /// The name that a customer is loaded with. Each name is had by at least one.
    pub fn name_of(self, rng: &mut Rng, customer: u32) -> String {
        let names = self.customers / 3;
        last_name(if customer <= names { customer - 1 } else { skewed(rng, 255, 157, names) })
    }

    fn customer(self, rng: &mut Rng) -> u32 {
        skewed(rng, 1023, 259, self.customers) + 1
    }

    fn who(self, rng: &mut Rng) -> Who {
        match rng.u8(..100) < 60 {
            true => Who::LastName(last_name(skewed(rng, 255, 223, self.customers / 3))),
            false => Who::Number(self.customer(rng)),
        }
    }

    /// Another warehouse than `own`, `percent` times in a hundred.
    fn maybe_remote(self, rng: &mut Rng, own: u32, percent: u8) -> u32 {
        match self.warehouses > 1 && rng.u8(..100) < percent {
            true => (own + rng.u32(..self.warehouses - 1)) % self.warehouses + 1,
            false => own,
        }
    }

    fn wants(self, rng: &mut Rng, warehouse: u32) -> Vec<Want> {
        let mut wants = Vec::from_iter((0..rng.u32(5..=15)).map(|_| Want {
            supplier: self.maybe_remote(rng, warehouse, 1),
            item: skewed(rng, 8191, 7911, self.items) + 1,
            quantity: rng.u32(1..=10),
        }));
        wants.sort_by_key(|want| (want.supplier, want.item));
        // One order in a hundred has a mistyped item, and must be rolled back.
        if let Some(last) = wants.last_mut().filter(|_| rng.u8(..100) == 0) {
            last.item = self.items + 1;
        }
        wants
    }
}

impl District {
    pub fn all_of(warehouse: u32) -> impl Iterator<Item = Self> {
        (1..=DISTRICTS).map(move |number| Self { warehouse, number })
    }

    fn draw(rng: &mut Rng, warehouse: u32) -> Self {
        Self { warehouse, number: rng.u32(1..=DISTRICTS) }
    }
}

impl fmt::Display for District {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.warehouse, self.number)
    }
}

impl Input {
    pub fn draw(rng: &mut Rng, scale: Scale) -> Self {
        let warehouse = rng.u32(1..=scale.warehouses);
        let district = District::draw(rng, warehouse);
        match rng.u8(..100) {
            0..45 => {
                let (customer, wants) = (scale.customer(rng), scale.wants(rng, warehouse));
                Self::NewOrder { district, customer, wants }
            }
            45..88 => {
                let home = scale.maybe_remote(rng, warehouse, 15);
                let home = if home == warehouse { district } else { District::draw(rng, home) };
                let (who, amount) = (scale.who(rng), rng.i64(100..=500_000));
                Self::Payment { district, home, who, amount }
            }
            88..92 => Self::OrderStatus { district, who: scale.who(rng) },
            92..96 => Self::Delivery { warehouse, carrier: rng.u32(1..=10) },
            _ => Self::StockLevel { district, threshold: rng.u32(10..=20) },
        }
    }

    /// Its place in [`KINDS`].
    pub fn kind(&self) -> usize {
        match self {
            Self::NewOrder { .. } => 0,
            Self::Payment { .. } => 1,
            Self::OrderStatus { .. } => 2,
            Self::Delivery { .. } => 3,
            Self::StockLevel { .. } => 4,
        }
    }
}

/// The specification's non-uniform random number, below `count`.
fn skewed(rng: &mut Rng, mask: u32, offset: u32, count: u32) -> u32 {
    ((rng.u32(..=mask) | rng.u32(..count)) + offset) % count
}

fn last_name(number: u32) -> String {
    const SYLLABLES: [&str; 10] =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    [number / 100, number / 10 % 10, number % 10].map(|digit| SYLLABLES[digit as usize]).concat()
}

pub fn text(rng: &mut Rng, shortest: usize, longest: usize) -> String {
    (0..rng.usize(shortest..=longest)).map(|_| rng.alphanumeric()).collect()
}

/// One in ten is of a brand.
pub fn description(rng: &mut Rng) -> String {
    match rng.u8(..10) {
        0 => text(rng, 9, 21) + "ORIGINAL" + &text(rng, 9, 21),
        _ => text(rng, 26, 50),
    }
}

/// Two lines, a city, a state and a postal code.
pub fn address(rng: &mut Rng) -> [String; 5] {
    [(10, 20), (10, 20), (10, 20), (2, 2), (9, 9)].map(|(least, most)| text(rng, least, most))
}

/// In microseconds since 1970.
pub fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}
