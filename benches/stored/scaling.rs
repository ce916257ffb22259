//! Several processes on one PostgreSQL store, beside one of them alone.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::Result;

use crate::load::{Bench, Workload};
use crate::postgres::{sample, start};
use crate::server::Server;
use crate::{heading, is_row_wanted, relay, row};

const ROUND_TRIP: Duration = Duration::from_millis(5);
/// Each process has so many, unless they all share five.
const OWN_ACCOUNTS: u32 = 1000;

pub fn compare() -> Result<()> {
    let Some(server) = Server::start("", &[]) else {
        return Ok(());
    };
    let relay = relay::start(server.port, ROUND_TRIP)?;
    heading("Transfers in several processes", "One process");
    for (name, processes, clients, port, shares_keys) in [
        ("3 of 64 clients, own keys, loopback", 3, 64, server.port, false),
        ("3 of 16 clients, own keys, 5 ms", 3, 16, relay, false),
        ("6 of 16 clients, own keys, 5 ms", 6, 16, relay, false),
        ("3 of 16 clients, five shared keys, 5 ms", 3, 16, relay, true),
    ] {
        if !is_row_wanted(name) {
            continue;
        }
        let direct = server.url(&server.database());
        let url = direct.replace(&format!(":{}/", server.port), &format!(":{port}/"));
        let workload = |process| match shares_keys {
            true => Workload::Transfer(5),
            false => {
                Workload::TransferFrom { first: process * OWN_ACCOUNTS, accounts: OWN_ACCOUNTS }
            }
        };
        let children = (0..processes).map(|process| start(&url, workload(process), clients));
        let (children, mut least) = (RefCell::new(children.collect::<Result<Vec<_>>>()?), 1.0_f64);
        // It fills their caches.
        sample(&mut children.borrow_mut())?;
        let together = || {
            let rates = sample(&mut children.borrow_mut())?;
            let total: f64 = rates.iter().sum();
            least = rates.iter().fold(least, |least, rate| least.min(rate / total));
            Ok(total)
        };
        row(name, together, || Ok(sample(&mut children.borrow_mut()[..1])?.iter().sum()))?;
        println!("| the least share that one process had | {:.0}% | | |", least * 100.0);
        children.take().into_iter().try_for_each(|child| child.wait_with_output().map(drop))?;
        let auditor = Bench::open(&direct)?;
        auditor.fill(processes * OWN_ACCOUNTS)?;
        auditor.finish(workload(processes - 1))?;
    }
    Ok(())
}
