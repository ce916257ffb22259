//! Stored transactors, through the public interface. Each rule is tried on every store that it is for.
#![allow(clippy::unit_arg, reason = "`Ok(step.await)` keeps a small block on one line")]

mod support;

mod command;
mod copies;
mod crashes;
mod cron;
mod crowds;
mod durability;
mod errors;
mod exactly_once;
mod failures;
mod fairness;
mod feeds;
mod files;
mod format_2;
mod inbox;
mod index;
mod ledger;
mod loading;
mod mail;
mod migrations;
mod misuse;
mod monitoring;
mod once;
mod outbox;
mod overwriting;
mod poison;
mod postgres;
mod requests;
mod seeded;
mod serving;
mod sharing;
mod sizes;
mod sql;
mod timers;
mod values;
mod workers;
