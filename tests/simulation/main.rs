//! Seeded simulation: random programs run on the real engine, under a seeded scheduler and
//! with faults injected, and a model that knows nothing of the engine judges each run.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `SIM_RUNS` | how many seeds to run |
//! | `SIM_START` | the first seed; 0 by default |
//! | `SIM_SEED` | run this seed alone |

mod campaign;
mod controls;
mod dead_letters;
mod generate;
#[expect(dead_code, reason = "the simulation appends in two steps, to note what it has read")]
#[path = "../store/support/index_list.rs"]
mod index_list;
mod judge;
mod program;
mod record;
mod regressions;
mod run;
mod schedule;
mod shrink;
mod storage;
mod swarm;
mod trace;
mod world;

use transactors::__simulation::Way;

use program::StoreUse;

const DEFAULT_RUNS: u64 = 2_000;
/// Programs with queries take longer, and leave the ways of giving way to the other campaigns.
const QUERY_RUNS: u64 = 500;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn run_campaign(store_use: StoreUse, features: &[judge::Feature]) {
    let usual = if store_use.has_queries() { QUERY_RUNS } else { DEFAULT_RUNS };
    let (start, runs) = match setting("SIM_SEED") {
        Some(seed) => (seed, 1),
        None => (setting("SIM_START").unwrap_or(0), setting("SIM_RUNS").unwrap_or(usual)),
    };
    let coverage = campaign::campaign(start..start + runs, store_use);
    println!("{runs} runs; those that showed each behaviour: {coverage:#?}");
    if runs >= usual {
        let gaps = coverage.gaps(features, if store_use.has_queries() { &[] } else { Way::ALL });
        assert!(gaps.is_empty(), "no run showed {gaps:?}");
    }
}

#[test]
fn random_programs_keep_every_guarantee() {
    run_campaign(StoreUse::None, judge::FEATURES);
}

#[test]
fn stored_programs_keep_every_guarantee() {
    run_campaign(StoreUse::Writes, judge::STORE_FEATURES);
}

#[test]
fn querying_programs_keep_every_guarantee() {
    run_campaign(StoreUse::Queries, judge::QUERY_FEATURES);
}

#[test]
fn phantoms_are_caught_if_ranges_are_not_validated() {
    let breaks_isolation = |seed| {
        let (_, verdict) = run::run(&generate::program(seed, StoreUse::UnvalidatedQueries), seed);
        verdict.is_err_and(|violation| violation.rule == judge::Rule::Isolation)
    };
    assert!((0..100).any(breaks_isolation));
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..100 {
        let store_use = match seed % 4 {
            0 => StoreUse::Writes,
            1 => StoreUse::Queries,
            _ => StoreUse::None,
        };
        let trace = || format!("{:?}", run::run(&generate::program(seed, store_use), seed).0);
        assert!(trace() == trace(), "two runs of seed {seed} differ");
    }
}
