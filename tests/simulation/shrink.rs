//! Cuts a failing program down to one that still breaks the same rule.

use transactors::__simulation::Tuning;

use crate::judge::Rule;
use crate::program::{Body, Op, Program};

/// A smaller program runs differently under the same seed, so each gets several schedules.
const SCHEDULES: u64 = 24;

/// Returns the smallest program found, and a schedule under which it breaks the rule.
pub fn shrink(
    mut program: Program,
    mut schedule: u64,
    rule: Rule,
    broken_rule: impl Fn(&Program, u64) -> Option<Rule>,
) -> (Program, u64) {
    // Going on from the last success spares most retries of what has already failed.
    let mut resume = 0;
    loop {
        let mut candidates: Vec<_> = smaller_programs(&program).into_iter().enumerate().collect();
        let skipped = resume.min(candidates.len());
        candidates.rotate_left(skipped);
        let found = candidates.into_iter().find_map(|(index, candidate)| {
            let schedule = (0..SCHEDULES)
                .map(|offset| schedule.wrapping_add(offset))
                .find(|&schedule| broken_rule(&candidate, schedule) == Some(rule))?;
            Some((index, candidate, schedule))
        });
        match found {
            Some(smaller) => (resume, program, schedule) = smaller,
            None => return (program, schedule),
        }
    }
}

fn smaller_programs(program: &Program) -> Vec<Program> {
    let mut programs = Vec::new();
    if program.tuning != Tuning::DEFAULT {
        programs.push(Program { tuning: Tuning::DEFAULT, ..program.clone() });
    }
    if program.is_short_of_budget {
        programs.push(Program { is_short_of_budget: false, ..program.clone() });
    }
    for index in 0..program.tasks.len() {
        let mut smaller = program.clone();
        smaller.tasks.remove(index);
        programs.push(smaller);
    }
    for (index, task) in program.tasks.iter().enumerate() {
        for ops in smaller_sequences(task, false) {
            let mut smaller = program.clone();
            smaller.tasks[index] = ops;
            programs.push(smaller);
        }
    }
    programs
}

fn smaller_sequences(ops: &[Op], in_block: bool) -> Vec<Vec<Op>> {
    let mut sequences = Vec::new();
    for (index, op) in ops.iter().enumerate() {
        let mut replace = |with: &[Op]| {
            sequences.push([&ops[..index], with, &ops[index + 1..]].concat());
        };
        replace(&[]);
        if let Op::Atomic(body) | Op::OrElse(_, body) | Op::Ask(_, body) | Op::Join(_, body) = op
            && in_block
        {
            replace(body);
        }
        for smaller in smaller_ops(op) {
            replace(&[smaller]);
        }
    }
    sequences
}

fn smaller_ops(op: &Op) -> Vec<Op> {
    let bodies = |body: &Body| smaller_sequences(body, true).into_iter().map(Body::from);
    let inners = |inner: &Op| smaller_ops(inner).into_iter().map(Box::new);
    match op {
        Op::Atomic(body) => bodies(body).map(Op::Atomic).collect(),
        Op::Ask(server, body) => bodies(body).map(|body| Op::Ask(*server, body)).collect(),
        Op::Tell(server, body) => bodies(body).map(|body| Op::Tell(*server, body)).collect(),
        // Only requests are joined, so none is replaced by its body.
        Op::Join(polling, requests) => {
            let smaller = smaller_sequences(requests, false).into_iter();
            smaller.map(|requests| Op::Join(*polling, requests.into())).collect()
        }
        Op::OrElse(first, second) => bodies(first)
            .map(|first| Op::OrElse(first, second.clone()))
            .chain(bodies(second).map(|second| Op::OrElse(first.clone(), second)))
            .collect(),
        Op::Cancel(fuse, inner) => std::iter::once((**inner).clone())
            .chain(inners(inner).map(|inner| Op::Cancel(*fuse, inner)))
            .collect(),
        Op::Catch(inner) => {
            std::iter::once((**inner).clone()).chain(inners(inner).map(Op::Catch)).collect()
        }
        Op::Rewrite(var) => vec![Op::Update(*var)],
        Op::Receive(mailbox, Some(_)) => vec![Op::Receive(*mailbox, None)],
        _ => Vec::new(),
    }
}
