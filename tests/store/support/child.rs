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
        Self::start_in(Command::new("sh"), "trap '' XFSZ", test, arguments, variables)
    }

    /// It is killed at the first write that takes a file past the limit which it sets itself.
    pub fn start_mortal(test: &str, arguments: &[&str]) -> Self {
        Self::start_in(Command::new("sh"), "ulimit -c 0", test, arguments, &[])
    }

    /// The folder that is its first argument has only `room`, for it alone. `None`, with a notice,
    /// if the system lets it mount nothing.
    pub fn start_with_small_disk(test: &str, arguments: &[&str], room: &str) -> Option<Self> {
        let (unshare, folder) = (["--map-root-user", "--mount", "sh"], arguments[0]);
        let mount = format!("mount -t tmpfs -o size={room} none '{folder}'");
        let mut trial = std::process::Command::new("unshare");
        if !trial.args(unshare).args(["-c", &mount]).output().is_ok_and(|run| run.status.success())
        {
            eprintln!("Left out: {test}, since no file system can be mounted.");
            return None;
        }
        let mut shell = Command::new("unshare");
        shell.args(unshare);
        Some(Self::start_in(shell, &mount, test, arguments, &[]))
    }

    fn start_in(
        mut command: Command,
        prelude: &str,
        test: &str,
        arguments: &[&str],
        variables: &[(&str, &str)],
    ) -> Self {
        let script = format!(r#"{prelude}; exec "$@""#);
        command.args(["-c", &script, "sh"]).arg(std::env::current_exe().unwrap());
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
