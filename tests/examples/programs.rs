//! Each example checks its own result, so a clean exit means that its claims held.

use std::path::Path;
use std::process::Output;
use std::time::Duration;

use tokio::process::Command;

/// Long enough for cargo to build the example first, if only this test target was built.
const HANG: Duration = Duration::from_secs(180);

async fn run<'a>(example: &str, arguments: impl IntoIterator<Item = &'a str>) -> Output {
    let mut cargo = Command::from(crate::cargo::cargo());
    cargo.args(["run", "--quiet", "--offline", "--example", example, "--"]);
    let output = cargo.args(arguments).kill_on_drop(true).output();
    tokio::time::timeout(HANG, output).await.expect("the example hangs").unwrap()
}

fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

async fn assert_says(example: &str, arguments: &str, words: &str) {
    let text = stdout(run(example, arguments.split_whitespace()).await);
    assert!(text.contains(words), "{text}");
}

async fn assert_refuses(example: &str, arguments: &str, words: &str) {
    let output = run(example, arguments.split_whitespace()).await;
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && text.contains(words), "{output:?}");
}

#[tokio::test]
async fn a_round_trip_commits_on_both_sides_at_once() {
    assert_says("roundtrip", "--rounds 50", "sent 50, heard 50").await;
}

#[tokio::test]
async fn parties_pass_a_hand_made_barrier_together() {
    assert_says("barrier", "--parties 8 --rounds 20", "8 parties passed the barrier 20").await;
}

#[tokio::test]
async fn the_token_counts_every_hop_in_every_mode() {
    for step in ["none", "hop", "lap"] {
        assert_says("token_ring", &format!("--laps 10 --atomic {step}"), "all 200 hops").await;
    }
}

#[tokio::test]
async fn the_bank_balances_with_many_accounts_and_with_two() {
    assert_says("bank", "--transfers 100", "each found exactly 100000").await;
    assert_says("bank", "--transfers 50 --accounts 2", "each found exactly 2000").await;
}

#[tokio::test]
async fn the_bank_of_variables_balances() {
    assert_says("bank_variables", "--transfers 500", "found exactly 100000").await;
}

#[tokio::test]
async fn no_philosopher_starves() {
    assert_says("philosophers", "--meals 10", "Nobody starved").await;
    assert_says("philosophers", "--meals 10 --philosophers 2", "Nobody starved").await;
}

#[tokio::test]
async fn a_cancellation_wakes_the_waiting_traveller() {
    assert_says("booking", "", "Traveller 5 wakes up with a seat and a room for Lisbon").await;
}

#[tokio::test]
async fn the_shop_sells_what_is_paid_for_and_takes_back_the_rest() {
    assert_says("shop", "--customers 30", "20 orders were paid and 10 expired").await;
}

#[tokio::test]
async fn the_wholesaler_stays_consistent_from_run_to_run_and_refuses_another_size() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--store sqlite:{} --seconds 1", folder.path().join("tpcc.db").display());
    for size in ["--shrink 300", "--shrink 300 --warehouses 2"] {
        assert_says("tpcc", &format!("{flags} {size}"), "conditions 1 to 4 hold").await;
    }
    assert_refuses("tpcc", &format!("{flags} --shrink 200"), "this store has 333 items").await;
}

#[tokio::test]
async fn lee_routes_and_draws_its_own_board() {
    let picture = Path::new(env!("CARGO_TARGET_TMPDIR")).join("lee.svg");
    let text = stdout(run("lee", ["--svg", picture.to_str().unwrap()]).await);
    assert!(text.starts_with("routes: 30\ncost: "), "{text}");
    let svg = std::fs::read_to_string(&picture).unwrap();
    std::fs::remove_file(picture).unwrap();
    assert_eq!(svg.matches("<polyline").count(), 30);
}

#[tokio::test]
async fn lee_names_the_file_and_line_that_it_cannot_read() {
    assert_refuses("lee", "Cargo.toml", "error: Cargo.toml: line 1: ").await;
}

#[tokio::test]
async fn a_size_that_cannot_work_is_refused_with_the_range_that_can() {
    for (example, arguments) in [
        ("roundtrip", "--rounds 0"),
        ("barrier", "--parties 1"),
        ("token_ring", "--stations 0"),
        ("bank", "--accounts 1"),
        ("bank_variables", "--clients 0"),
        ("philosophers", "--philosophers 1"),
        ("booking", "--places 0"),
        ("shop", "--customers 0"),
        ("lee", "--threads 0"),
        ("tpcc", "--warehouses 0"),
    ] {
        assert_refuses(example, arguments, "is not in").await;
    }
}
