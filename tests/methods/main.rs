//! Transactors that are written as structs with methods, one topic a module.
#![allow(clippy::unit_arg, reason = "`Ok(step.await)` keeps a small block on one line")]

#[allow(dead_code, unused_imports, unused_macros, reason = "shared with the tests of the rules")]
#[path = "../rules/support/mod.rs"]
mod support;

mod fixtures;

mod calls;
mod joined;
mod load;
mod mail;
mod names;
mod one_at_a_time;
mod runtimes;
pub mod shape;
mod signatures;
mod timers;
