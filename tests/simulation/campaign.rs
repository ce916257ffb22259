//! Runs many seeds on all cores, and reports the first that fails.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use transactors::__simulation::Way;

use crate::generate;
use crate::judge::{self, Feature, Violation};
use crate::program::StoreUse;
use crate::run::run;
use crate::shrink::shrink;

/// Real time without a verdict after which the engine is taken to be stuck inside one poll.
const HANG: Duration = Duration::from_secs(120);
/// A program that spins is slow to judge, so its shrinking is cut short.
const SHRINKING: Duration = Duration::from_secs(20);
const IDLE: u64 = u64::MAX;

/// How many runs showed each behaviour of interest, and took each of the engine's ways of giving way.
#[derive(Debug, Default)]
pub struct Coverage {
    features: BTreeMap<&'static str, u64>,
    ways: BTreeMap<Way, u64>,
}

impl Coverage {
    /// Names what no run has reached, of `features` and `ways`.
    pub fn gaps(&self, features: &[Feature], ways: &[Way]) -> Vec<String> {
        let features = features.iter().filter(|(name, _)| !self.features.contains_key(name));
        let ways = ways.iter().filter(|way| !self.ways.contains_key(way));
        let features = features.map(|(name, _)| name.to_string());
        features.chain(ways.map(|way| format!("{way:?}"))).collect()
    }
}

type Report = (u64, Result<(Vec<&'static str>, Vec<Way>), Violation>);

pub fn campaign(seeds: Range<u64>, store_use: StoreUse) -> Coverage {
    let (reports, inbox) = mpsc::channel();
    let next = Arc::new(AtomicU64::new(seeds.start));
    let workers: Vec<_> = (0..thread::available_parallelism().map_or(1, usize::from))
        .map(|_| spawn_worker(Arc::clone(&next), seeds.end, store_use, reports.clone()))
        .collect();
    drop(reports);
    let mut coverage = Coverage::default();
    for _ in seeds {
        match inbox.recv_timeout(HANG) {
            Ok((_, Ok((features, ways)))) => {
                for feature in features {
                    *coverage.features.entry(feature).or_default() += 1;
                }
                for way in ways {
                    *coverage.ways.entry(way).or_default() += 1;
                }
            }
            Ok((seed, Err(violation))) => {
                drop(inbox);
                panic!("{}", explain(seed, store_use, &violation));
            }
            Err(error) => {
                let running = workers.iter().map(|seed| seed.load(Relaxed));
                let seeds: Vec<_> = running.filter(|&seed| seed != IDLE).collect();
                match error {
                    RecvTimeoutError::Timeout => panic!("seeds {seeds:?} hang"),
                    RecvTimeoutError::Disconnected => panic!("seeds {seeds:?} panicked"),
                }
            }
        }
    }
    coverage
}

/// Returns the place where the worker shows which seed it is running.
fn spawn_worker(
    next: Arc<AtomicU64>,
    end: u64,
    store_use: StoreUse,
    reports: Sender<Report>,
) -> Arc<AtomicU64> {
    let running = Arc::new(AtomicU64::new(IDLE));
    let shown = Arc::clone(&running);
    thread::spawn(move || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&s| s < end) {
            running.store(seed, Relaxed);
            let program = generate::program(seed, store_use);
            let (trace, verdict) = run(&program, seed);
            let ways = Way::drain().collect();
            let report = verdict.map(|()| (judge::features(&program, &trace), ways));
            if reports.send((seed, report)).is_err() {
                break;
            }
        }
        running.store(IDLE, Relaxed);
    });
    shown
}

fn explain(seed: u64, store_use: StoreUse, violation: &Violation) -> String {
    // Said at once, in case a smaller program hangs.
    eprintln!("seed {seed} fails; shrinking");
    let started = Instant::now();
    let (program, schedule) =
        shrink(generate::program(seed, store_use), seed, violation.rule, |program, s| {
            let verdict = (started.elapsed() < SHRINKING).then(|| run(program, s).1)?;
            verdict.err().map(|violation| violation.rule)
        });
    let (trace, verdict) = run(&program, schedule);
    let shrunk = verdict.map_or_else(|v| v.to_string(), |()| "it does not fail again".into());
    format!(
        "seed {seed}: {violation}\n\
         replay with: SIM_SEED={seed} cargo test --test simulation programs_keep\n\n\
         shrunk, under schedule {schedule}: {shrunk}\n{program}\n{trace}"
    )
}
