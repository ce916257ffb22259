//! Deciding transactions: the cluster search, the commit point, and how aborts spread.

mod cascade;
mod cluster;
mod order;
mod prepare;
mod prepared;
mod replay;
mod rollback;
mod search;
mod settle;
mod single;
mod steps;

pub(crate) use order::{confirm_source, must_precede};
pub(super) use replay::{poll_replay, requeue};
pub(super) use single::{Decision, commit_manual, commit_single};
