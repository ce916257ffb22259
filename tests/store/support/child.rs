//! Child processes, which run an ignored test of this same program, and report a line at a time.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{ChildStdout, Command};

const MARK: &str = "report: ";

pub struct Child {
    process: tokio::process::Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub fn start(test: &str, arguments: &[&str]) -> Self {
        Self::start_with(test, arguments, &[])
    }

    /// With more environment variables.
    pub fn start_with(test: &str, arguments: &[&str], variables: &[(&str, &str)]) -> Self {
        // So that a write past a limit on the size of files fails, rather than killing it.
        let mut command = Command::new("sh");
        command
            .args(["-c", r#"trap '' XFSZ; exec "$@""#, "sh"])
            .arg(std::env::current_exe().unwrap());
        command
            .args(["--exact", test, "--ignored", "--nocapture"])
            .envs(variables.iter().copied())
            .env("CHILD", arguments.join("\n"));
        let mut process = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, lines }
    }

    /// `None` once it has ended. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<String> {
        loop {
            let line = self.lines.next_line().await.unwrap()?;
            if let Some((_, report)) = line.split_once(MARK) {
                return Some(report.into());
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.process.id().unwrap()
    }

    pub async fn succeeds(mut self) -> bool {
        self.process.wait().await.unwrap().success()
    }
}

/// `KILL`, `STOP` or `CONT`.
pub fn signal(process: u32, name: &str) {
    let kill = format!("kill -s {name} {process}");
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

/// In a child: what it was started with. `None` if it has been run by hand.
pub fn arguments<const N: usize>() -> Option<[String; N]> {
    let all = std::env::var("CHILD").ok()?;
    Vec::from_iter(all.lines().map(String::from)).try_into().ok()
}

/// In a child. It ends the process if the parent has gone.
pub fn report(line: impl std::fmt::Display) {
    let line = format!("{MARK}{line}\n");
    if std::io::Write::write_all(&mut std::io::stdout().lock(), line.as_bytes()).is_err() {
        std::process::exit(1);
    }
}
