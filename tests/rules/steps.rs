//! `manual::Transaction`, alone and beside blocks.

use std::collections::HashMap;

use transactors::manual::Transaction;

use crate::support::*;

/// Runs steps such as `r1(x) w2(x) c2 a1`, and gives each one's result. A write stores its own
/// position in the schedule.
fn verdicts(schedule: &str) -> String {
    let (mut vars, mut open) = (HashMap::new(), HashMap::new());
    let results = schedule.split(' ').zip(1_usize..).map(|(step, position)| {
        let (kind, rest) = step.split_at(1);
        let (id, name) = rest.split_once('(').unwrap_or((rest, ""));
        let var = vars.entry(name).or_insert_with(|| TVar::new(0));
        let transaction = open.entry(id).or_insert_with(Transaction::begin);
        let result = match kind {
            "r" => transaction.read(var).map(Some),
            "w" => transaction.write(var, position).map(|()| None),
            "c" => open.remove(id).unwrap().commit().map(|()| None),
            "a" => {
                open.remove(id).unwrap().abort();
                Ok(None)
            }
            _ => panic!("unknown step {step}"),
        };
        match result {
            Ok(Some(value)) => value.to_string(),
            Ok(None) => "ok".to_owned(),
            Err(_) => "refused".to_owned(),
        }
    });
    results.collect::<Vec<_>>().join(" ")
}

#[test]
fn every_recorded_schedule_gets_its_verdicts() {
    within(HANG_LIMIT, || {
        let lines = include_str!("../data/schedules.tsv").lines();
        assert_eq!(lines.clone().count(), 2000);
        for (line, number) in lines.zip(1..) {
            let (schedule, expected) = line.split_once('\t').unwrap();
            assert_eq!(verdicts(schedule), expected, "line {number}: {schedule}");
        }
    });
}

#[test]
fn dropping_a_transaction_aborts_it() {
    let x = var(0);
    Transaction::begin().write(x, 1).unwrap();
    assert_eq!(Transaction::begin().read(x).unwrap(), 0);
}

#[test]
fn a_refused_transaction_is_rolled_back_and_stays_refused() {
    let (x, y) = (var(0), var(0));
    let (mut holder, mut refused) = (Transaction::begin(), Transaction::begin());
    holder.write(x, 1).unwrap();
    refused.write(y, 1).unwrap();
    assert!(refused.read(x).is_err());
    assert_eq!(holder.read(y).unwrap(), 0);
    holder.commit().unwrap();
    assert!(refused.write(y, 2).is_err());
    assert!(refused.commit().is_err());
    assert_eq!((x.load(), y.load()), (1, 0));
}

#[apply(on_both_runtimes)]
async fn a_step_on_a_running_blocks_write_is_refused_and_the_block_goes_on() {
    for x in [var(0), chained(0)] {
        let block = hold(async || Ok(x.set(1).await)).await;
        assert!(Transaction::begin().read(x).is_err());
        assert!(Transaction::begin().write(x, 2).is_err());
        let runs = block.runs();
        block.commit().await;
        assert_eq!((runs.get(), x.load()), (1, 1));
    }
}

#[apply(on_both_runtimes)]
async fn a_step_that_would_close_a_cycle_through_a_block_is_refused() {
    let (x, y) = (var(0), var(0));
    let mut steps = Transaction::begin();
    assert_eq!(steps.read(x).unwrap(), 0);
    let block = atomic(async || Ok(x.set(y.get().await + 1).await));
    block.await.unwrap();
    assert!(steps.write(y, 1).and_then(|()| steps.commit()).is_err());
    assert_eq!((x.load(), y.load()), (1, 0));
}

#[apply(on_both_runtimes)]
async fn steps_never_see_a_later_commit_without_an_earlier_one() {
    let (x, y) = (var(0), var(0));
    let mut steps = Transaction::begin();
    assert_eq!(steps.read(x).unwrap(), 0);
    x.set(1).await;
    y.set(1).await;
    assert_ne!(steps.read(y).ok(), Some(1));
}

#[apply(on_both_runtimes)]
async fn a_reader_overtaken_by_a_block_still_commits_in_its_past() {
    let (x, untouched) = (var(0), var(0));
    let mut steps = Transaction::begin();
    assert_eq!(steps.read(x).unwrap(), 0);
    atomic(async || Ok(x.set(1).await)).await.unwrap();
    steps.write(untouched, 1).unwrap();
    steps.commit().unwrap();
    assert_eq!((x.load(), untouched.load()), (1, 1));
}

#[apply(on_both_runtimes)]
async fn a_block_does_not_lose_an_update_made_by_steps() {
    let (x, resume) = (var(0), gate());
    let block = start(atomic(move || async move {
        let seen = x.get().await;
        resume.pass().await;
        x.set(seen + 10).await;
        Ok(())
    }))
    .await;
    let mut steps = Transaction::begin();
    steps.write(x, 1).unwrap();
    steps.commit().unwrap();
    resume.open();
    block.await.unwrap();
    assert_eq!(x.load(), 11);
}

#[test]
fn steps_and_blocks_on_threads_keep_an_invariant() {
    fn transfer(from: &TVar<i64>, to: &TVar<i64>) -> Result<(), manual::Conflict> {
        let mut steps = Transaction::begin();
        let (debit, credit) = (steps.read(from)?, steps.read(to)?);
        assert_eq!(debit + credit, 0);
        steps.write(from, debit - 1)?;
        steps.write(to, credit + 1)?;
        steps.commit()
    }
    within(HANG_LIMIT, || {
        let (x, y) = (var(0), var(0));
        std::thread::scope(|scope| {
            for (from, to) in [(x, y), (y, x)] {
                scope.spawn(move || {
                    for _ in 0..2000 {
                        while transfer(from, to).is_err() {
                            std::thread::yield_now();
                        }
                    }
                });
            }
            for _ in 0..2000 {
                let block = atomic_blocking(|| async {
                    add(x, -1).await;
                    add(y, 1).await;
                    Ok(())
                });
                block.unwrap();
            }
        });
        assert_eq!((x.load(), y.load()), (-2000, 2000));
    });
}
