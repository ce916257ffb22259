//! Book a flight and a hotel, or else another pair, or else wait for a cancellation.
//!
//! Each airline and hotel is a transactor that only knows how to wait for a free place. `or_else`
//! turns that wait into a choice, and takes back the flight when the hotel turns out to be full.

use std::pin::pin;
use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, value_parser};
use transactors::{
    Addr, Mailbox, Reply, Result, TVar, Transactor, atomic, or_else, spawn, wait_until,
};

/// Travellers book a flight and a hotel together, with a second choice and a waiting list.
#[derive(Parser)]
struct Options {
    /// Travellers that each of the two cities can take
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=10_000))]
    places: u32,
}

#[derive(Clone)]
enum Request {
    Reserve(Reply<()>),
    Release(Reply<()>),
    Free(Reply<u32>),
}

/// Sells the seats of a flight, or the rooms of a hotel.
struct Seller {
    free: TVar<u32>,
}

impl Seller {
    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Reserve(reply) => {
                // The asker's block retries; the seller goes on serving others.
                wait_until(self.free.get().await > 0).await?;
                self.free.update(|free| *free -= 1).await;
                reply.send(());
            }
            Request::Release(reply) => {
                self.free.update(|free| *free += 1).await;
                reply.send(());
            }
            Request::Free(reply) => reply.send(self.free.get().await),
        }
        Ok(())
    }
}

impl Transactor for Seller {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        mailbox.serve(|request| self.handle(request)).await
    }
}

struct Trip {
    city: &'static str,
    flight: Addr<Request>,
    hotel: Addr<Request>,
}

impl Trip {
    fn new(city: &'static str, seats: u32, rooms: u32) -> Self {
        let [flight, hotel] = [seats, rooms].map(|free| spawn(Seller { free: TVar::new(free) }));
        Self { city, flight, hotel }
    }

    /// Puts the same request to the airline and to the hotel, as one step.
    async fn ask_both<R>(&self, request: fn(Reply<R>) -> Request) -> Result<(R, R)>
    where
        R: Clone + Send + 'static,
    {
        atomic(|| async { Ok((self.flight.ask(request).await?, self.hotel.ask(request).await?)) })
            .await
    }

    async fn reserve(&self) -> Result<&'static str> {
        self.ask_both(Request::Reserve).await?;
        Ok(self.city)
    }
}

/// Books the first trip that has room. If neither has, waits until one does.
async fn book(first: &Trip, second: &Trip) -> Result<&'static str> {
    atomic(|| or_else(|| first.reserve(), || second.reserve())).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { places } = Options::parse();
    let lisbon = Trip::new("Lisbon", places + 1, places);
    let oslo = Trip::new("Oslo", places, places + 1);
    println!("Everyone prefers Lisbon to Oslo. Lisbon is short of rooms, and Oslo of seats.");

    for traveller in 1..=2 * places {
        let city = book(&lisbon, &oslo).await?;
        println!("Traveller {traveller} has a seat and a room for {city}.");
        let expected = if traveller <= places { &lisbon } else { &oslo };
        ensure!(city == expected.city, "expected {}", expected.city);
    }

    let last = 2 * places + 1;
    let mut waiting = pin!(book(&lisbon, &oslo));
    let early = tokio::time::timeout(Duration::from_millis(50), &mut waiting).await;
    ensure!(early.is_err(), "both trips were full, yet booking gave {early:?}");
    println!("Traveller {last} finds both trips full, and waits without holding anything.");

    println!("Traveller 1 cancels.");
    let (_, city) = tokio::try_join!(lisbon.ask_both(Request::Release), waiting)?;
    println!("Traveller {last} wakes up with a seat and a room for {city}.");

    let spare = (lisbon.ask_both(Request::Free).await?, oslo.ask_both(Request::Free).await?);
    ensure!(spare == ((1, 0), (0, 1)), "wrong seats and rooms are left: {spare:?}");
    println!("The spare seat to Lisbon is still free: each booking that took it gave it back.");
    Ok(())
}
