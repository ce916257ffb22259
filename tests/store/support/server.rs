//! A throwaway PostgreSQL cluster on loopback, which is stopped when this process ends.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};

pub const PASSWORD: &str = "s3cr3t-pw";
/// PostgreSQL will not run as root.
const NOBODY: u32 = 65534;

pub struct Server {
    pub folder: PathBuf,
    pub port: u16,
    is_root: bool,
    /// Stops the server and deletes the folder when its input ends.
    _guardian: Child,
}

/// The folder with PostgreSQL's programs. Without one, it says so once, or fails if they are required.
pub fn programs() -> Option<&'static Path> {
    static FOUND: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
        let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut folders =
            std::env::split_paths(&path).chain(debian.map(|entry| entry.path().join("bin")));
        let found = folders.find_map(|folder| folder.join("initdb").canonicalize().ok());
        let found = found.and_then(|initdb| initdb.parent().map(Path::to_owned));
        if found.is_none() {
            assert!(std::env::var_os("REQUIRE_POSTGRES").is_none(), "`initdb` is not installed");
            let notice =
                b"\nLeft out: all that needs PostgreSQL, since `initdb` is not installed.\n";
            std::io::stderr().write_all(notice).unwrap();
        }
        found
    });
    FOUND.as_deref()
}

impl Server {
    /// The one for those who leave it running.
    pub fn shared() -> Option<&'static Self> {
        static SHARED: OnceLock<Option<Server>> = OnceLock::new();
        SHARED.get_or_init(|| Self::start("max_connections = 300", &[])).as_ref()
    }

    /// `files` are put in its data folder.
    pub fn start(settings: &str, files: &[(&str, &str)]) -> Option<Self> {
        let server = Self::without_data(free_port())?;
        let auth = ["--auth-local=trust", "--auth-host=scram-sha-256"];
        server.run(
            "initdb",
            &[&["-D", "data", "-U", "admin", "-E", "UTF8", "--no-sync"], &auth[..]].concat(),
        );
        files.iter().for_each(|(name, text)| server.write(&format!("data/{name}"), text, false));
        server.listen(settings);
        server.sql("postgres", &format!("CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'"));
        Some(server)
    }

    /// A copy that follows this one. It has the same settings, but for its port.
    pub fn standby(&self, port: u16) -> Self {
        let standby = Self::without_data(port).unwrap();
        let (host, own_port) = (self.folder.to_str().unwrap(), self.port.to_string());
        let source = ["-h", host, "-p", &own_port, "-U", "admin"];
        let options = ["-D", "data", "-R", "--checkpoint=fast", "--no-sync"];
        standby.run("pg_basebackup", &[&source[..], &options].concat());
        standby.listen("");
        standby
    }

    fn without_data(port: u16) -> Option<Self> {
        let programs = programs()?;
        let folder = tempfile::Builder::new().prefix("transactors-pg").tempdir().unwrap().keep();
        let is_root = folder.metadata().unwrap().uid() == 0;
        if is_root {
            chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let mut guardian = command(Path::new("sh"), &folder, is_root);
        let script = r#"read _; "$0" stop -D data -m immediate; rm -rf "$PWD""#;
        guardian.args(["-c", script]).arg(programs.join("pg_ctl")).process_group(0);
        let guardian = guardian.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Some(Self { folder, port, is_root, _guardian: guardian.spawn().unwrap() })
    }

    fn listen(&self, settings: &str) {
        let (port, folder) = (self.port, self.folder.display());
        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{folder}'\n{settings}\n"
        );
        self.write("data/postgresql.auto.conf", &settings, true);
        self.control("start");
    }

    /// Writes a file in its folder, after what that holds if `keeps` is set.
    pub fn write(&self, name: &str, text: &str, keeps: bool) {
        let path = self.folder.join(name);
        let earlier = fs::read_to_string(&path).ok().filter(|_| keeps).unwrap_or_default();
        fs::write(&path, earlier + text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        if self.is_root {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    /// For any program, as the user that owns its folder.
    pub fn command(&self, program: &Path) -> Command {
        command(program, &self.folder, self.is_root)
    }

    /// Changes a setting for all sessions, those that are open included.
    pub fn configure(&self, name: &str, value: &str) {
        self.sql("postgres", &format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("postgres", "SELECT pg_reload_conf()");
        self.await_sql(&format!("SHOW {name}"), value);
    }

    pub fn await_sql(&self, sql: &str, answer: &str) {
        while self.sql("postgres", sql) != answer {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    fn end_of_log(&self) -> String {
        let log = fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        let lines = Vec::from_iter(log.lines());
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = self.command(&programs().unwrap().join(program));
        let output = command.args(arguments).env("PGPASSWORD", PASSWORD).output().unwrap();
        assert!(
            output.status.success(),
            "{program}: {}{}",
            String::from_utf8_lossy(&output.stderr),
            self.end_of_log()
        );
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    /// `start`, `promote`, `stop` or `restart`. The last two are as abrupt as a crash.
    pub fn control(&self, action: &str) {
        self.run("pg_ctl", &[action, "-D", "data", "-l", "log", "-m", "immediate", "-w"]);
    }

    /// As the superuser.
    pub fn sql(&self, database: &str, sql: &str) -> String {
        let (host, port) = (self.folder.to_str().unwrap(), self.port.to_string());
        self.run(
            "psql",
            &["-XAtq", "-h", host, "-p", &port, "-U", "admin", "-d", database, "-c", sql],
        )
    }

    /// Makes one that belongs to an ordinary role, and returns its name.
    pub fn database(&self) -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("db{}", COUNT.fetch_add(1, Relaxed));
        self.sql("postgres", &format!("CREATE DATABASE {name} OWNER app"));
        name
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://app:{PASSWORD}@127.0.0.1:{}/{database}", self.port)
    }
}

/// A port that stays free while its server is not running. It lies below those that the system hands
/// out, and a UDP socket of that number keeps other tests from choosing it until this process ends.
pub fn free_port() -> u16 {
    let claim = |port| {
        let marker = UdpSocket::bind(("127.0.0.1", port)).ok()?;
        TcpListener::bind(("127.0.0.1", port)).ok()?;
        std::mem::forget(marker);
        Some(port)
    };
    (20_000..30_000).find_map(claim).expect("no port is free")
}

fn command(program: &Path, folder: &Path, is_root: bool) -> Command {
    let mut command = Command::new(program);
    if is_root {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder).env("LC_ALL", "C");
    command
}
