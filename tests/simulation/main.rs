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

const DEFAULT_RUNS: u64 = 2_000;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn run_campaign(has_store: bool, features: &[judge::Feature]) {
    let (start, runs) = match setting("SIM_SEED") {
        Some(seed) => (seed, 1),
        None => (setting("SIM_START").unwrap_or(0), setting("SIM_RUNS").unwrap_or(DEFAULT_RUNS)),
    };
    let coverage = campaign::campaign(start..start + runs, has_store);
    println!("{runs} runs; those that showed each behaviour: {coverage:#?}");
    if runs >= DEFAULT_RUNS {
        let gaps = coverage.gaps(features);
        assert!(gaps.is_empty(), "no run showed {gaps:?}");
    }
}

#[test]
fn random_programs_keep_every_guarantee() {
    run_campaign(false, judge::FEATURES);
}

#[test]
fn stored_programs_keep_every_guarantee() {
    run_campaign(true, judge::STORE_FEATURES);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..100 {
        let trace = || format!("{:?}", run::run(&generate::program(seed, seed % 4 == 0), seed).0);
        assert!(trace() == trace(), "two runs of seed {seed} differ");
    }
}
