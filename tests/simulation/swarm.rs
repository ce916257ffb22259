//! What a seed turns on or off for a whole run.
//!
//! Faults hide in lopsided mixes that an even draw seldom makes, and behind thresholds that a small
//! program never reaches. So each seed uses only some of the operations, and lowers some thresholds.

use std::time::Duration;

use fastrand::Rng;
use transactors::__simulation::Tuning;

use crate::program::Op;

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// Each with an even chance, but at least one.
fn some_of<T: Clone>(rng: &mut Rng, choices: &[T]) -> Vec<T> {
    let chosen = rng.usize(1..1 << choices.len());
    let choices = choices.iter().enumerate();
    choices.filter(|(at, _)| chosen & 1 << at != 0).map(|(_, choice)| choice.clone()).collect()
}

/// The operations that a program is made of.
pub struct Mix {
    pub accesses: Vec<fn(usize) -> Op>,
    pub faults: Vec<Op>,
    pub fault_percent: u8,
    pub request_percent: u8,
    pub tell_percent: u8,
    pub join_percent: u8,
    /// How often a block also waits for a message that nobody sends, and so stays parked.
    pub unanswered_percent: u8,
    /// How often a block only reads, which makes it one that reserves and that others pass.
    pub reader_percent: u8,
    /// Whether a task keeps writing at intervals, and so meets the others after they have parked.
    pub latecomer: bool,
    pub barriers: bool,
    pub nesting: bool,
    pub retries: bool,
    pub sleeps: bool,
    pub cancels: bool,
}

impl Mix {
    pub fn draw(rng: &mut Rng) -> Self {
        let once = |op| Op::Once(Box::new(op));
        let mut accesses = some_of::<fn(_) -> _>(rng, &[Op::Update, Op::Apply, Op::Rewrite]);
        accesses.extend(vec![Op::Get as fn(_) -> _; pick(rng, &[0, 1, 1, 2])]);
        let faults = [Op::Fail, Op::Panic, once(Op::Fail), once(Op::Panic), once(Op::Restart)];
        let unanswered_percent = pick(rng, &[0, 0, 0, 20, 50]);
        Self {
            accesses,
            faults: some_of(rng, &faults),
            fault_percent: pick(rng, &[0, 0, 4, 12]),
            request_percent: pick(rng, &[20, 35, 70]),
            tell_percent: pick(rng, &[0, 25, 25, 60]),
            join_percent: pick(rng, &[0, 0, 30, 70]),
            unanswered_percent,
            reader_percent: pick(rng, &[0, 40]),
            latecomer: unanswered_percent > 0 || rng.u8(..6) == 0,
            barriers: rng.u8(..3) == 0,
            nesting: rng.bool(),
            retries: rng.u8(..3) == 0,
            sleeps: rng.u8(..3) == 0,
            cancels: rng.u8(..4) != 0,
        }
    }
}

/// A quarter of all seeds keep every default. The rest lower each group of thresholds or leave it.
pub fn tuning(rng: &mut Rng) -> Tuning {
    let millis = |rng: &mut Rng, choices| Duration::from_millis(pick(rng, choices));
    let mut tuning = Tuning::DEFAULT;
    if rng.u8(..4) == 0 {
        return tuning;
    }
    if rng.bool() {
        tuning.patience = millis(rng, &[1, 10]);
    }
    if rng.u8(..3) == 0 {
        tuning.stall_limit = millis(rng, &[10, 120, 1_000]);
    }
    if rng.bool() {
        tuning.defeats_for_priority = 1;
    }
    if rng.bool() {
        tuning.losing_streak = rng.u32(1..=2);
        tuning.attempts_between_backoffs = rng.u32(1..=3);
    }
    if rng.bool() {
        (tuning.queue_passes, tuning.wakes_for_priority) = (1, 1);
    }
    if rng.bool() {
        tuning.initial_permits = 1;
        tuning.blocks_per_permit = pick(rng, &[1, 16]);
        tuning.blocks_for_second_permit = pick(rng, &[1, 96]);
        tuning.throttle_lifetime = pick(rng, &[3, 1_000]);
        tuning.throttle_period = millis(rng, &[1, 120]);
    }
    if rng.bool() {
        tuning.operations_per_unit = rng.u32(1..=3);
    }
    if rng.bool() {
        (tuning.server_warm_up, tuning.handlers_ahead) = (rng.u8(0..=1), rng.usize(1..=2));
    }
    tuning
}
