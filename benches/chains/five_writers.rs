//! The cases of the writer-chains paper: five writers that differ in when they start, when they
//! reach the variable, and how long they go on.
//!
//! The paper counts abstract cycles, so this runs on tokio's paused clock: the times are exact, and
//! show only who waited and who ran again. The timings are ours, chosen to fit each case.
//!
//! The paper orders a chain by start time, so in its second case a writer has read a value that its
//! predecessor then changes. Here a chain is ordered by access, and those timings cause no rerun.
//! The rows with a second write bring about the change that the paper describes.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::counter::{Counter, Work, spend};

/// Milliseconds: when a writer starts, how long until it writes, and how long it goes on.
type Timing = [u64; 3];

struct Case {
    name: &'static str,
    paper_says: &'static str,
    writers: [Timing; 5],
    writes_again: bool,
}

const LATER_FIRST_AND_SHORTER: [Timing; 5] =
    [[0, 14, 14], [1, 11, 12], [2, 8, 10], [3, 5, 8], [4, 2, 6]];
const LATER_FIRST_AND_LONGER: [Timing; 5] =
    [[0, 14, 4], [1, 11, 8], [2, 8, 12], [3, 5, 16], [4, 2, 20]];

const CASES: [Case; 7] = [
    Case {
        name: "I: later writers come later and end later",
        paper_says: "wins or ties",
        writers: [[0, 2, 8], [1, 3, 10], [2, 4, 12], [3, 5, 14], [4, 6, 16]],
        writes_again: false,
    },
    Case {
        name: "I: later writers come later and end sooner",
        paper_says: "wins",
        writers: [[0, 2, 20], [1, 3, 16], [2, 4, 12], [3, 5, 8], [4, 6, 4]],
        writes_again: false,
    },
    Case {
        name: "II: later writers come first and are shorter",
        paper_says: "wins",
        writers: LATER_FIRST_AND_SHORTER,
        writes_again: false,
    },
    Case {
        name: "II: the same, with a second write",
        paper_says: "wins",
        writers: LATER_FIRST_AND_SHORTER,
        writes_again: true,
    },
    Case {
        name: "II: later writers come first and are longer",
        paper_says: "ties or loses",
        writers: LATER_FIRST_AND_LONGER,
        writes_again: false,
    },
    Case {
        name: "II: the same, with a second write",
        paper_says: "ties or loses",
        writers: LATER_FIRST_AND_LONGER,
        writes_again: true,
    },
    Case {
        name: "III: each comes after the last has committed",
        paper_says: "ties",
        writers: [[0, 2, 6], [1, 9, 6], [2, 16, 6], [3, 23, 6], [4, 30, 6]],
        writes_again: false,
    },
];

impl Case {
    /// Milliseconds until all five have committed.
    fn time(&self, counter: Counter) -> u128 {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.expect("a runtime starts").block_on(async {
            let counter = Arc::new(counter);
            let started = Instant::now();
            let mut writers = JoinSet::new();
            for timing in self.writers {
                let [start, before, after] = timing.map(Duration::from_millis);
                let work = Work { before, after, writes_again: self.writes_again, fails: false };
                let counter = counter.clone();
                writers.spawn(async move {
                    spend(start).await;
                    counter.run(work).await;
                    work.effect()
                });
            }
            let expected: u64 = writers.join_all().await.iter().sum();
            assert_eq!(counter.value().await, expected);
            started.elapsed().as_millis()
        })
    }
}

pub fn report() {
    println!(
        "Five writers: simulated ms until the last commit, and the outcome against the mutex.\n"
    );
    println!(
        "| Case | Mutex | `TVar::new` | Chained, `update` | Chained, `apply` | The paper's chain |"
    );
    println!("| --- | ---: | --- | --- | --- | --- |");
    for case in CASES {
        let mutex = case.time(Counter::mutex());
        let counters = [Counter::plain(), Counter::chained_update(), Counter::chained_apply()];
        let [plain, update, apply] = counters.map(|counter| {
            let time = case.time(counter);
            match time.cmp(&mutex) {
                Ordering::Less => format!("{time}, wins"),
                Ordering::Equal => format!("{time}, ties"),
                Ordering::Greater => format!("{time}, loses"),
            }
        });
        let Case { name, paper_says, .. } = case;
        println!("| {name} | {mutex} | {plain} | {update} | {apply} | {paper_says} |");
    }
    println!();
}
