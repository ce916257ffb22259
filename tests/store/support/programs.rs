//! The real examples and the real command, and a client of the `ledger`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{ChildStdout, Command};

use super::cargo::cargo;
use super::child::signal;

/// Where the programs are, once they have been built.
pub static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut cargo = cargo();
    cargo.args(["build", "--quiet", "--offline", "--bin=transactors"]);
    cargo.args(["billing", "ledger", "savings", "tpcc"].map(|name| format!("--example={name}")));
    // In this test's own profile, whose dependencies have been built already.
    let profile = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    cargo.args(profile.ends_with("release").then_some("--release"));
    assert!(cargo.status().unwrap().success());
    profile
});

pub fn example(name: &str) -> Command {
    program(&FOLDER.join("examples").join(name))
}

pub fn program(path: &Path) -> Command {
    let mut command = Command::new(path);
    command.stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
    command
}

pub struct Ledger {
    process: tokio::process::Child,
    output: Lines<BufReader<ChildStdout>>,
    pub address: SocketAddr,
}

impl Ledger {
    pub async fn start(url: &str, more: &[&str]) -> Self {
        Self::start_program(example("ledger"), url, more).await
    }

    pub async fn start_program(mut program: Command, url: &str, more: &[&str]) -> Self {
        let arguments = ["--listen", "127.0.0.1:0", "--store", url];
        let mut process = program.args(arguments).args(more).spawn().unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let line = output.next_line().await.unwrap().expect("it has ended without listening");
        Self { process, output, address: line.rsplit('/').next().unwrap().parse().unwrap() }
    }

    pub async fn post(&self, route: &str, key: Option<&str>, body: impl ToString) -> (u16, Value) {
        post(self.address, route, key, &body.to_string()).await.unwrap()
    }

    pub async fn get(&self, route: &str) -> (u16, Value) {
        request(self.address, &format!("GET /{route}"), None, "").await.unwrap()
    }

    pub async fn give(&self, account: &str, amount: u64) {
        let body = json!({ "account": account, "amount": amount });
        assert_eq!(self.post("deposit", None, body).await.0, 200);
    }

    /// The data of the events of `/accounts/live`.
    pub async fn listen(&self) -> impl futures::Stream<Item = Value> + Unpin + use<> {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(b"GET /accounts/live HTTP/1.0\r\n\r\n").await.unwrap();
        Box::pin(futures::stream::unfold(BufReader::new(stream).lines(), async |mut lines| {
            loop {
                if let Some(data) = lines.next_line().await.unwrap()?.strip_prefix("data: ") {
                    return Some((serde_json::from_str(data).unwrap(), lines));
                }
            }
        }))
    }

    pub async fn audit(&self) -> Value {
        self.post("audit", None, json!(["ann", "bob"])).await.1
    }

    pub async fn stop(mut self, how: &str) {
        signal(self.process.id().unwrap(), how);
        let last_words = self.output.next_line().await.unwrap();
        let is_clean = self.process.wait().await.unwrap().success() && last_words.is_some();
        assert_eq!(is_clean, how != "KILL");
    }
}

pub async fn post(
    to: SocketAddr,
    route: &str,
    key: Option<&str>,
    body: &str,
) -> Option<(u16, Value)> {
    request(to, &format!("POST /{route}"), key, body).await
}

/// `None` if no answer comes.
async fn request(
    to: SocketAddr,
    what: &str,
    key: Option<&str>,
    body: &str,
) -> Option<(u16, Value)> {
    let key = key.map(|key| format!("Idempotency-Key: {key}\r\n")).unwrap_or_default();
    let head = format!("Host: ledger\r\nConnection: close\r\n{key}Content-Length: {}", body.len());
    let (mut stream, mut answer) = (TcpStream::connect(to).await.ok()?, String::new());
    stream.write_all(format!("{what} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes()).await.ok()?;
    stream.read_to_string(&mut answer).await.ok()?;
    let (head, body) = answer.split_once("\r\n\r\n")?;
    let body =
        if what == "GET /metrics" { body.into() } else { serde_json::from_str(body).unwrap() };
    Some((head[9..12].parse().unwrap(), body))
}
