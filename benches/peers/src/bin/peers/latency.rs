//! One crowd row's latency more closely: the median too, and over several samples.

use peers::crowd::{Crowd, Row};
use peers::measure::{Flavor, Spread};

use crate::crowd::sized;
use crate::options::Options;
use crate::tables::time;

pub fn table(rows: &[Row], options: &Options) {
    let row = rows.iter().find(|row| row.name == "crowd-served-5").expect("a crowd row");
    let sides = [("served", row.ours), (row.peer, row.theirs)];
    let crowd = Crowd { clocked: true, ..sized(row, options.tasks().unwrap_or(20), options) };

    println!("### Latency of a transfer, with {} clients on 5 accounts\n", crowd.tasks);
    println!("| Accounts | Runtime | 50th percentile | 99th percentile |");
    println!("| --- | --- | ---: | ---: |");
    for flavor in options.flavors(&Flavor::BOTH) {
        for (name, side) in &sides[..if options.ours_only { 1 } else { 2 }] {
            let mut samples: Vec<_> = (0..options.pairs()).map(|_| side(flavor, crowd)).collect();
            let [middle, tail] = [50, 99].map(|percent| {
                time(Spread::of(samples.iter_mut().map(|sample| sample.percentile(percent))).median)
            });
            println!("| {name} | {flavor} | {middle} | {tail} |");
        }
    }
    println!();
}
