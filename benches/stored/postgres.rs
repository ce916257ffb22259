//! Blocks beside `pgbench -M prepared` on the same server.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::load::{Bench, TPC_B_ACCOUNTS, Workload};
use crate::server::Server;
use crate::{heading, is_row_wanted, row};

const SECONDS: u64 = 2;
const SAMPLE: Duration = Duration::from_secs(SECONDS);
const TRANSFER: &str = "\\set a random(1, 100000)
\\set b 1 + (:a + random(0, 99998)) % 100000
UPDATE pgbench_accounts SET abalance = abalance + CASE WHEN aid = :a THEN -1 ELSE 1 END WHERE aid IN (:a, :b)";

pub fn compare() -> Result<()> {
    let Some(server) = Server::start("", &[("transfer.sql", TRANSFER)]) else {
        return Ok(());
    };
    let peer = server.url(&server.database());
    server.run("pgbench", &["-i", "-s", "1", &peer]);
    heading("On PostgreSQL", "pgbench");
    let transfer = Workload::Transfer(TPC_B_ACCOUNTS);
    for (name, workload, clients, processes) in [
        ("TPC-B-like, 64 clients", Workload::TpcB, 64, 1),
        ("TPC-B-like, 64 clients in three processes", Workload::TpcB, 64, 3),
        ("transfer, one client", transfer, 1, 1),
        ("transfer, 64 clients", transfer, 64, 1),
        ("transfer, 64 clients in three processes", transfer, 64, 3),
    ] {
        if !is_row_wanted(name) {
            continue;
        }
        let url = server.url(&server.database());
        let ours = Bench::open(&url)?;
        ours.fill(TPC_B_ACCOUNTS)?;
        let theirs = || pgbench(&server, &peer, workload, clients);
        if processes == 1 {
            row(name, || ours.rate(workload, clients, SAMPLE), theirs)?;
            ours.finish(workload)?;
            continue;
        }
        drop(ours);
        let share = |process| (clients + process) / processes;
        let children = (0..processes).map(|process| start(&url, workload, share(process)));
        let (mut children, mut least) = (children.collect::<Result<Vec<_>>>()?, 1.0_f64);
        let together = || {
            let rates = sample(&mut children)?;
            let total: f64 = rates.iter().sum();
            least = rates.iter().fold(least, |least, rate| least.min(rate / total));
            Ok(total)
        };
        row(name, together, theirs)?;
        println!("| the least share that one process had | {:.0}% | | |", least * 100.0);
        children.into_iter().try_for_each(|child| child.wait_with_output().map(drop))?;
        let auditor = Bench::open(&url)?;
        auditor.fill(TPC_B_ACCOUNTS)?;
        auditor.finish(workload)?;
    }
    Ok(())
}

fn pgbench(server: &Server, url: &str, workload: Workload, clients: usize) -> Result<f64> {
    let script = match workload {
        Workload::TpcB => "--builtin=tpcb-like",
        _ => "--file=data/transfer.sql",
    };
    let (clients, seconds) = (format!("-c{clients}"), format!("-T{SECONDS}"));
    rate_of(&server.run("pgbench", &["-Mprepared", "-j2", "-n", &clients, &seconds, script, url]))
}

/// From a report of `pgbench`.
pub fn rate_of(report: &str) -> Result<f64> {
    let (_, rate) = report.split_once("tps = ").context("pgbench has given no rate")?;
    Ok(rate.split(' ').next().unwrap_or_default().parse()?)
}

pub fn start(url: &str, workload: Workload, clients: usize) -> Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["child", &serde_json::to_string(&(url, workload, clients))?]);
    Ok(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
}

pub fn sample(children: &mut [Child]) -> Result<Vec<f64>> {
    for child in &mut *children {
        writeln!(child.stdin.as_mut().context("no input")?)?;
    }
    let rate = |child: &mut Child| {
        let line = BufReader::new(child.stdout.as_mut().context("no output")?).lines().next();
        Ok(line.context("a process has ended")??.parse()?)
    };
    children.iter_mut().map(rate).collect()
}

/// Takes a sample for each line of its input.
pub fn child(arguments: &[String]) -> Result<()> {
    let (url, workload, clients): (String, _, _) = serde_json::from_str(&arguments.concat())?;
    let bench = Bench::open(&url)?;
    for _ in std::io::stdin().lines() {
        println!("{}", bench.rate(workload, clients, SAMPLE)?);
    }
    Ok(())
}
