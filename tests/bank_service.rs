//! Drives the real `bank_service` example on a free loopback port.

#[path = "examples/cargo.rs"]
mod cargo;

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

/// Long enough for cargo to build the example first, if only this test target was built.
const BUILD: Duration = Duration::from_secs(600);
const HANG: Duration = Duration::from_secs(60);

/// The accounts that everyone fights over. Each of the rest is paid by one client who hangs up.
const HOT: usize = 5;
const TIP: i64 = 7;

fn launch(address: &str) -> Command {
    let mut command = Command::from(cargo::cargo());
    command.args("run --quiet --offline --example bank_service -- --listen".split(' '));
    command.arg(address).kill_on_drop(true);
    command
}

struct Server {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    address: SocketAddr,
}

impl Server {
    async fn start() -> Self {
        let mut process = launch("127.0.0.1:0").stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let line = timeout(BUILD, output.next_line()).await.expect("it never starts");
        let line = line.unwrap().expect("it ended without listening");
        let address = line.strip_prefix("listening on http://").unwrap().parse().unwrap();
        Self { process, output, address }
    }

    /// Sends all but the body. Raw, since some clients must stop or hang up half-way.
    async fn begin(&self, route: &str, length: usize, headers: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        let head = format!(
            "{route} HTTP/1.1\r\nHost: bank\r\nConnection: close\r\n{headers}\
             Content-Length: {length}\r\n\r\n"
        );
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    async fn send(&self, route: &str, body: &str) -> TcpStream {
        let mut stream = self.begin(route, body.len(), "").await;
        stream.write_all(body.as_bytes()).await.unwrap();
        stream
    }

    async fn call(&self, route: &str, body: &str) -> (u16, String) {
        answer(self.send(route, body).await).await
    }

    async fn get<T: serde::de::DeserializeOwned>(&self, path: &str) -> T {
        let (status, body) = self.call(&format!("GET {path}"), "").await;
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }
}

async fn answer(mut stream: TcpStream) -> (u16, String) {
    let mut text = Vec::new();
    timeout(HANG, stream.read_to_end(&mut text)).await.expect("no answer").unwrap();
    let text = String::from_utf8(text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").expect("no answer");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}

fn order(from: usize, to: usize, amount: i64) -> String {
    json!({ "from": from, "to": to, "amount": amount }).to_string()
}

/// Returns the transfers that were accepted.
async fn transfer_at_random(server: &Server, seed: u64) -> Vec<(usize, usize, i64)> {
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(seed), Vec::new());
    for _ in 0..60 {
        let (from, to, amount) = (random.usize(..HOT), random.usize(..HOT), random.i64(1..900));
        match server.call("POST /transfer", &order(from, to, amount)).await {
            (200, _) => accepted.push((from, to, amount)),
            (status, body) => assert_eq!(status, 409, "{body}"),
        }
    }
    accepted
}

#[tokio::test]
async fn every_balance_matches_the_answers_despite_crashes_and_hang_ups() {
    let server = Server::start().await;
    let clients = join_all((0..8).map(|seed| transfer_at_random(&server, seed)));
    let crashes = join_all((0..HOT).map(async |id| {
        for _ in 0..60 {
            assert_eq!(server.call(&format!("POST /accounts/{id}/crash"), "").await.0, 200);
        }
    }));
    let hang_ups = async {
        for to in HOT..100 {
            assert_eq!(server.call(&format!("POST /accounts/{to}/crash"), "").await.0, 200);
            let stream = server.send("POST /transfer", &order(to % HOT, to, TIP)).await;
            // Before, during or after the transfer, which has to wait for a hot account.
            tokio::time::sleep(Duration::from_millis(to as u64 % 3)).await;
            drop(stream);
        }
    };
    let audits = async {
        for _ in 0..20 {
            assert_eq!(server.get::<Vec<i64>>("/accounts").await.iter().sum::<i64>(), 100_000);
            let (status, graph) = server.call("GET /graph", "").await;
            assert!(status == 200 && graph.starts_with("digraph"), "{graph}");
        }
    };
    let (accepted, ..) = tokio::join!(clients, crashes, hang_ups, audits);

    let (accepted, balances) = (accepted.concat(), server.get::<Vec<i64>>("/accounts").await);
    assert!((1..8 * 60).contains(&accepted.len()), "some are accepted, and some refused");
    let (commits, refusals) = (accepted.len() as u64, (8 * 60 - accepted.len()) as u64);
    let tips = (HOT..100).filter(|&to| balances[to] != 1000).map(|to| (to % HOT, to, TIP));
    let mut expected = vec![1000; 100];
    for (from, to, amount) in tips.chain(accepted) {
        expected[from] -= amount;
        expected[to] += amount;
    }
    assert_eq!(balances, expected);

    let stats: Value = server.get("/stats").await;
    assert_eq!(stats["restarts"], HOT * 60 + 100 - HOT);
    assert!(stats["commits"].as_u64() > Some(commits), "{stats}");
    assert!(stats["failures"].as_u64() >= Some(refusals), "{stats}");
}

#[tokio::test]
async fn a_bad_request_is_refused_with_its_cause_and_changes_nothing() {
    let server = Server::start().await;
    let [padded, huge] = [5000, 10 << 20].map(|padding| order(0, 1, 1) + &" ".repeat(padding));
    for (route, body, expected_status, cause) in [
        ("POST /transfer", &*order(0, 1, 1001), 409, "lack of funds"),
        ("POST /transfer", r#"{"from":0,"to":1,"amount":18446744073709551615}"#, 409, "funds"),
        ("POST /transfer", &order(0, 100, 1), 404, "unknown account 100"),
        ("POST /transfer", &order(100, 0, 1), 404, "unknown account 100"),
        ("POST /transfer", &order(0, 1, 0), 422, "amount"),
        ("POST /transfer", &order(0, 1, -5), 422, "amount"),
        ("POST /transfer", r#"{"from":0,"to":1,"amount":1.5}"#, 422, "amount"),
        ("POST /transfer", r#"{"from":0,"amount":1}"#, 422, "missing field `to`"),
        ("POST /transfer", r#"{"from":0,"#, 400, "JSON"),
        ("POST /transfer", "", 400, "JSON"),
        ("POST /transfer", &padded, 413, "too large"),
        ("POST /transfer", &huge, 413, "too large"),
        ("POST /transfer", "[0,1,30]", 422, "must be an object"),
        ("POST /transfer", &order(3, 3, 1001), 409, "lack of funds"),
        ("GET /transfer", "", 405, "wrong method"),
        ("POST /accounts/100/crash", "", 404, "unknown account 100"),
        ("POST /accounts/first/crash", "", 400, "bad account id"),
        ("GET /vault", "", 404, "no such route"),
    ] {
        let (status, text) = server.call(route, body).await;
        assert!(status == expected_status && text.contains(cause), "{body:.60}: {status} {text}");
    }
    assert_eq!(server.call("POST /transfer", &order(3, 3, 1000)).await.0, 200);
    assert_eq!(server.get::<Vec<i64>>("/accounts").await, [1000; 100]);
}

#[tokio::test]
async fn a_port_in_use_is_an_error_that_names_it() {
    let server = Server::start().await;
    let second = timeout(BUILD, launch(&server.address.to_string()).output());
    let output = second.await.expect("it never exits").unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success());
    assert!(complaint.contains(&format!("cannot listen on {}", server.address)), "{complaint}");
}

#[cfg(unix)]
#[tokio::test]
async fn ctrl_c_finishes_the_request_in_flight_and_exits_cleanly() {
    const GO_ON: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
    let mut server = Server::start().await;
    let _silent = TcpStream::connect(server.address).await.unwrap();
    let mut kept_alive = TcpStream::connect(server.address).await.unwrap();
    kept_alive.write_all(b"GET /graph HTTP/1.1\r\nHost: bank\r\n\r\n").await.unwrap();
    timeout(HANG, kept_alive.read_u8()).await.expect("no answer").unwrap();
    let body = order(0, 1, 30);
    let mut in_flight =
        server.begin("POST /transfer", body.len(), "Expect: 100-continue\r\n").await;
    let mut go_on = [0; GO_ON.len()];
    timeout(HANG, in_flight.read_exact(&mut go_on)).await.expect("no answer").unwrap();
    assert_eq!(go_on, GO_ON);

    // On Unix, `cargo run` becomes the program, so this is the server's own id.
    let interrupt = format!("kill -INT {}", server.process.id().unwrap());
    assert!(Command::new("sh").args(["-c", &interrupt]).status().await.unwrap().success());
    let refusing = async { while TcpStream::connect(server.address).await.is_ok() {} };
    timeout(HANG, refusing).await.expect("it goes on accepting");

    // An idle connection is closed at once, while the request in flight is still awaited.
    timeout(HANG, kept_alive.read_to_end(&mut Vec::new())).await.expect("it stays open").unwrap();

    in_flight.write_all(body.as_bytes()).await.unwrap();
    assert_eq!(answer(in_flight).await.0, 200);
    let status = timeout(HANG, server.process.wait()).await.expect("it never exits").unwrap();
    assert!(status.success(), "{status}");
    let farewell = server.output.next_line().await.unwrap().unwrap();
    assert!(farewell.contains("all 100000 accounted for"), "{farewell}");
}
