//! The mix of TPC-C by hand, on one SQLite connection with the same durability as a store.
//!
//! Composite keys are packed into the rowid, which is SQLite's fastest key.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rusqlite::types::Value;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use super::example::input::{
    DISTRICTS, District, Input, Scale, Want, Who, address, description, now, text,
};

const TABLES: &str = "
    CREATE TABLE warehouse (id INTEGER PRIMARY KEY, tax, ytd, name, street1, street2, city, state, zip);
    CREATE TABLE district (id INTEGER PRIMARY KEY, tax, ytd, next_o, name, street1, street2, city,
        state, zip);
    CREATE TABLE customer (id INTEGER PRIMARY KEY, district, discount, credit_lim, balance, ytd,
        payments, deliveries, since, first, middle, last, street1, street2, city, state, zip, phone,
        credit, data);
    CREATE TABLE history (customer, district, date, amount, data);
    CREATE TABLE item (id INTEGER PRIMARY KEY, image, price, name, data);
    CREATE TABLE stock (id INTEGER PRIMARY KEY, quantity, ytd, orders, remote, d1, d2, d3, d4, d5, d6,
        d7, d8, d9, d10, data);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer, entry, carrier, lines, all_local);
    CREATE TABLE new_order (id INTEGER PRIMARY KEY);
    CREATE TABLE line (id INTEGER PRIMARY KEY, item, supply, delivered, quantity, amount, info);
    CREATE INDEX by_name ON customer (district, last, first);
    CREATE INDEX by_customer ON orders (customer)";

const VIOLATIONS: &str = "
    SELECT (SELECT count(*) FROM warehouse w
            WHERE ytd <> (SELECT sum(ytd) FROM district d WHERE d.id >> 4 = w.id)),
        sum(next_o - 1 <> o.top & 0xffffffff OR o.top <> n.top),
        sum(n.top - n.low + 1 <> n.k),
        sum(o.lines <> l.k)
    FROM district d
    JOIN (SELECT id >> 32 g, max(id) top, sum(lines) lines FROM orders GROUP BY 1) o ON o.g = d.id
    JOIN (SELECT id >> 32 g, max(id) top, min(id) low, count(*) k FROM new_order GROUP BY 1) n
        ON n.g = d.id
    JOIN (SELECT id >> 36 g, count(*) k FROM line GROUP BY 1) l ON l.g = d.id";

fn district_key(district: District) -> i64 {
    i64::from(district.warehouse * 16 + district.number)
}

fn customer_key(district: District, number: u32) -> i64 {
    district_key(district) << 12 | i64::from(number)
}

/// A line's key has four more bits, for its number.
fn order_key(district: District, number: u32) -> i64 {
    district_key(district) << 32 | i64::from(number)
}

fn stock_key(warehouse: u32, item: u32) -> i64 {
    i64::from(warehouse) << 20 | i64::from(item)
}

/// Fetches the columns that a terminal would show.
fn show(row: &Row) -> Result<()> {
    let mut columns = 0..row.as_ref().column_count();
    columns.try_for_each(|at| row.get::<_, Value>(at).map(black_box).map(drop))
}

fn first<T: rusqlite::types::FromSql>(row: &Row) -> Result<T> {
    show(row).and(row.get(0))
}

pub struct Peer {
    db: Connection,
    scale: Scale,
    /// For each district, the statement that reads a stock with its label.
    stock_reads: Vec<String>,
}

impl Peer {
    pub fn open(path: &Path, scale: Scale) -> Result<Self> {
        let db = Connection::open(path)?;
        db.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA fullfsync = ON; PRAGMA cache_size = -1048576; PRAGMA temp_store = MEMORY; BEGIN",
        )?;
        db.set_prepared_statement_cache_capacity(100);
        db.execute_batch(TABLES)?;
        let read = |district| format!("SELECT quantity, d{district}, data FROM stock WHERE id = ?");
        let peer = Self { db, scale, stock_reads: (1..=DISTRICTS).map(read).collect() };
        peer.load(&mut Rng::with_seed(1))?;
        peer.db.execute_batch("COMMIT; PRAGMA wal_checkpoint(TRUNCATE)")?;
        Ok(peer)
    }

    /// Transactions a second, with one commit for each `batch` of them. It adds how long each batch
    /// has taken to `latencies`, since that is how long so many clients would wait.
    pub fn rate(&self, batch: u32, length: Duration, latencies: &mut Vec<Duration>) -> Result<f64> {
        let (began, mut rng, mut done) = (Instant::now(), Rng::new(), 0);
        while began.elapsed() < length {
            let start = Instant::now();
            self.run("BEGIN", [])?;
            for _ in 0..batch {
                self.run("SAVEPOINT one", [])?;
                if !self.transact(&Input::draw(&mut rng, self.scale))? {
                    self.run("ROLLBACK TO one", [])?;
                }
                self.run("RELEASE one", [])?;
            }
            self.run("COMMIT", [])?;
            latencies.push(start.elapsed());
            done += batch;
        }
        Ok(f64::from(done) / began.elapsed().as_secs_f64())
    }

    /// Of each of the consistency conditions 1 to 4.
    pub fn violations(&self) -> Result<[i64; 4]> {
        self.one(VIOLATIONS, [], |row| <(_, _, _, _)>::try_from(row).map(Into::into))
    }

    fn run(&self, sql: &str, values: impl Params) -> Result<()> {
        self.db.prepare_cached(sql)?.execute(values).map(drop)
    }

    fn one<T>(&self, sql: &str, values: impl Params, read: fn(&Row) -> Result<T>) -> Result<T> {
        self.db.prepare_cached(sql)?.query_row(values, read)
    }

    fn load(&self, rng: &mut Rng) -> Result<()> {
        for item in 1..=self.scale.items {
            let (image, price) = (rng.u32(1..=10_000), rng.u32(100..=10_000));
            let values = (item, image, price, text(rng, 14, 24), description(rng));
            self.run("INSERT INTO item VALUES (?,?,?,?,?)", values)?;
        }
        for warehouse in 1..=self.scale.warehouses {
            let [a, b, c, d, e] = address(rng);
            let values = (warehouse, rng.u32(0..=2000), text(rng, 6, 10), a, b, c, d, e);
            self.run("INSERT INTO warehouse VALUES (?,?,30000000,?,?,?,?,?,?)", values)?;
            for item in 1..=self.scale.items {
                let [a, b, c, d, e, f, g, h, i, j] = std::array::from_fn(|_| text(rng, 24, 24));
                let (key, quantity) = (stock_key(warehouse, item), rng.u32(10..=100));
                let values = (key, quantity, a, b, c, d, e, f, g, h, i, j, description(rng));
                self.run("INSERT INTO stock VALUES (?,?,0,0,0,?,?,?,?,?,?,?,?,?,?,?)", values)?;
            }
            for district in District::all_of(warehouse) {
                let ([a, b, c, d, e], next) = (address(rng), self.scale.customers + 1);
                let (key, tax) = (district_key(district), rng.u32(0..=2000));
                let values = (key, tax, next, text(rng, 6, 10), a, b, c, d, e);
                self.run("INSERT INTO district VALUES (?,?,3000000,?,?,?,?,?,?,?)", values)?;
                self.load_customers(rng, district)?;
                self.load_orders(rng, district)?;
            }
        }
        Ok(())
    }

    fn load_customers(&self, rng: &mut Rng, district: District) -> Result<()> {
        for number in 1..=self.scale.customers {
            let (key, home) = (customer_key(district, number), district_key(district));
            let (first, last) = (text(rng, 8, 16), self.scale.name_of(rng, number));
            let ([a, b, c, d, e], phone) = (address(rng), text(rng, 16, 16));
            let credit = if rng.u8(..10) == 0 { "BC" } else { "GC" };
            let (discount, data) = (rng.u32(0..=5000), text(rng, 300, 500));
            self.run(
                "INSERT INTO customer VALUES (?,?,?,5000000,-1000,1000,1,0,?,?,'OE',?,?,?,?,?,?,?,?,?)",
                (key, home, discount, now(), first, last, a, b, c, d, e, phone, credit, data),
            )?;
            let values = (key, home, now(), text(rng, 12, 24));
            self.run("INSERT INTO history VALUES (?,?,?,1000,?)", values)?;
        }
        Ok(())
    }

    fn load_orders(&self, rng: &mut Rng, district: District) -> Result<()> {
        let mut buyers = Vec::from_iter(1..=self.scale.customers);
        rng.shuffle(&mut buyers);
        for (number, buyer) in (1..).zip(buyers) {
            let (key, lines) = (order_key(district, number), rng.i64(5..=15));
            let is_delivered = number <= self.scale.customers * 7 / 10;
            let carrier = is_delivered.then(|| rng.u32(1..=10));
            let values = (key, customer_key(district, buyer), now(), carrier, lines);
            self.run("INSERT INTO orders VALUES (?,?,?,?,?,1)", values)?;
            if !is_delivered {
                self.run("INSERT INTO new_order VALUES (?)", [key])?;
            }
            for line in 1..=lines {
                let (item, time) = (rng.u32(1..=self.scale.items), is_delivered.then(now));
                let amount = if is_delivered { 0 } else { rng.u32(1..=999_999) };
                let label = text(rng, 24, 24);
                let values = (key << 4 | line, item, district.warehouse, time, amount, label);
                self.run("INSERT INTO line VALUES (?,?,?,?,5,?,?)", values)?;
            }
        }
        Ok(())
    }

    /// Returns whether to commit.
    fn transact(&self, input: &Input) -> Result<bool> {
        match *input {
            Input::NewOrder { district, customer, ref wants } => {
                return self.new_order(district, customer_key(district, customer), wants);
            }
            Input::Payment { district, home, ref who, amount } => {
                self.payment(district, self.find(home, who)?, amount)?;
            }
            Input::OrderStatus { district, ref who } => {
                self.order_status(self.find(district, who)?)?;
            }
            Input::Delivery { warehouse, carrier } => {
                District::all_of(warehouse).try_for_each(|part| self.deliver(part, carrier))?;
            }
            Input::StockLevel { district, threshold } => self.stock_level(district, threshold)?,
        }
        Ok(true)
    }

    fn find(&self, district: District, who: &Who) -> Result<i64> {
        let name = match who {
            Who::Number(number) => return Ok(customer_key(district, *number)),
            Who::LastName(name) => name,
        };
        let sql = "SELECT id FROM customer WHERE district = ? AND last = ? ORDER BY first";
        let mut query = self.db.prepare_cached(sql)?;
        let keys = query.query_map((district_key(district), name), |row| row.get(0))?;
        let keys = keys.collect::<Result<Vec<i64>>>()?;
        Ok(keys[(keys.len() - 1) / 2])
    }

    fn new_order(&self, district: District, customer: i64, wants: &[Want]) -> Result<bool> {
        let (warehouse, home) = (district.warehouse, [district_key(district)]);
        self.one("SELECT tax FROM warehouse WHERE id = ?", [warehouse], show)?;
        let number = self.one("SELECT next_o, tax FROM district WHERE id = ?", home, first)?;
        self.run("UPDATE district SET next_o = next_o + 1 WHERE id = ?", home)?;
        self.one("SELECT discount, last, credit FROM customer WHERE id = ?", [customer], show)?;
        let key = order_key(district, number);
        let is_local = wants.iter().all(|want| want.supplier == warehouse);
        let values = (key, customer, now(), wants.len() as i64, is_local);
        self.run("INSERT INTO orders VALUES (?,?,?,NULL,?,?)", values)?;
        self.run("INSERT INTO new_order VALUES (?)", [key])?;
        for (line, &Want { supplier, item, quantity }) in (1..).zip(wants) {
            let price = self.one("SELECT price, name, data FROM item WHERE id = ?", [item], first);
            let Some::<u32>(price) = price.optional()? else { return Ok(false) };
            let (stock, read) =
                (stock_key(supplier, item), &self.stock_reads[district.number as usize - 1]);
            let (had, label, _): (u32, String, String) =
                self.one(read, [stock], |row| row.try_into())?;
            let left = if had >= quantity + 10 { had - quantity } else { had + 91 - quantity };
            self.run(
                "UPDATE stock SET quantity = ?, ytd = ytd + ?, orders = orders + 1,
                     remote = remote + ? WHERE id = ?",
                (left, quantity, supplier != warehouse, stock),
            )?;
            let values = (key << 4 | line, item, supplier, quantity, price * quantity, label);
            self.run("INSERT INTO line VALUES (?,?,?,NULL,?,?,?)", values)?;
        }
        Ok(true)
    }

    fn payment(&self, district: District, customer: i64, amount: i64) -> Result<()> {
        let (warehouse, place) = (district.warehouse, district_key(district));
        self.run("UPDATE warehouse SET ytd = ytd + ? WHERE id = ?", (amount, warehouse))?;
        let sql = "SELECT name, street1, street2, city, state, zip FROM warehouse WHERE id = ?";
        let mut note: String = self.one(sql, [warehouse], first)?;
        self.run("UPDATE district SET ytd = ytd + ? WHERE id = ?", [amount, place])?;
        let sql = "SELECT name, street1, street2, city, state, zip FROM district WHERE id = ?";
        note += &self.one::<String>(sql, [place], first)?;
        self.run(
            "UPDATE customer SET balance = balance - ?1, ytd = ytd + ?1, payments = payments + 1
             WHERE id = ?2",
            [amount, customer],
        )?;
        let sql = "SELECT credit, first, middle, last, street1, street2, city, state, zip, phone,
                       since, credit_lim, discount, balance FROM customer WHERE id = ?";
        if self.one::<String>(sql, [customer], first)? == "BC" {
            self.run(
                "UPDATE customer SET data = substr(? || data, 1, 500) WHERE id = ?",
                (format!("{amount} at {district}; "), customer),
            )?;
        }
        self.run("INSERT INTO history VALUES (?,?,?,?,?)", (customer, place, now(), amount, note))
    }

    fn order_status(&self, customer: i64) -> Result<()> {
        let sql = "SELECT first, middle, last, balance FROM customer WHERE id = ?";
        self.one(sql, [customer], show)?;
        let sql =
            "SELECT id, entry, carrier FROM orders WHERE customer = ? ORDER BY id DESC LIMIT 1";
        let order: i64 = self.one(sql, [customer], first)?;
        let mut lines = self.db.prepare_cached(
            "SELECT item, supply, quantity, amount, delivered FROM line
             WHERE id BETWEEN ?1 AND ?1 + 15",
        )?;
        lines.query_map([order << 4], show)?.collect()
    }

    fn deliver(&self, district: District, carrier: u32) -> Result<()> {
        let sql = "SELECT id FROM new_order WHERE id BETWEEN ? AND ? ORDER BY id LIMIT 1";
        let oldest = self.one(sql, [0, u32::MAX].map(|end| order_key(district, end)), first);
        let Some::<i64>(order) = oldest.optional()? else { return Ok(()) };
        self.run("DELETE FROM new_order WHERE id = ?", [order])?;
        let customer: i64 = self.one("SELECT customer FROM orders WHERE id = ?", [order], first)?;
        self.run("UPDATE orders SET carrier = ? WHERE id = ?", (carrier, order))?;
        let sql = "UPDATE line SET delivered = ?2 WHERE id BETWEEN ?1 AND ?1 + 15";
        self.run(sql, [order << 4, now()])?;
        let sql = "SELECT sum(amount) FROM line WHERE id BETWEEN ?1 AND ?1 + 15";
        let total: i64 = self.one(sql, [order << 4], first)?;
        self.run(
            "UPDATE customer SET balance = balance + ?, deliveries = deliveries + 1 WHERE id = ?",
            [total, customer],
        )
    }

    fn stock_level(&self, district: District, threshold: u32) -> Result<()> {
        let sql = "SELECT next_o FROM district WHERE id = ?";
        let next: u32 = self.one(sql, [district_key(district)], first)?;
        let [from, to] = [next - 20, next].map(|number| order_key(district, number) << 4);
        self.one(
            "SELECT count(DISTINCT item) FROM line CROSS JOIN stock ON stock.id = ? + item
             WHERE line.id >= ? AND line.id < ? AND stock.quantity < ?",
            params![stock_key(district.warehouse, 0), from, to, threshold],
            show,
        )
    }
}
