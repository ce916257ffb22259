//! A URL as libpq reads it. The driver knows most of its parameters, but not those of TLS.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use crate::backend::postgres::error::describe;

/// What stands in for a parameter that the URL leaves out.
const ENVIRONMENT: [(&str, &str); 13] = [
    ("passfile", "PGPASSFILE"),
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

/// Parameters that change nothing here.
const IDLE: [&str; 6] = [
    "client_encoding",
    "fallback_application_name",
    "gsslib",
    "krbsrvname",
    "sslcompression",
    "sslsni",
];

pub(super) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// No error quotes the URL: any part of a malformed one may be a piece of the password.
    pub(super) fn read(url: &str) -> Result<Self, String> {
        let (_, rest) = url.split_once("://").ok_or("it must begin with `postgres://`")?;
        let authority_ends = rest.find('/').unwrap_or(rest.len());
        let (credentials, rest) = match rest[..authority_ends].rfind('@') {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => ("", rest),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        if database.contains('@') {
            return Err(
                "a `/` in a password, or an `@` in a database, must be percent-encoded".into()
            );
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();

        let mut parameters = Self(BTreeMap::new());
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let parts = [("user", user), ("password", password), ("host", &hosts), ("port", &ports)];
        for (name, value) in parts.into_iter().chain([("dbname", database)]) {
            parameters.set(name, value)?;
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let is_name =
                |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
            match pair.split_once('=').filter(|(name, _)| is_name(name)) {
                Some(("ssl", "true")) => parameters.set("sslmode", "require")?,
                Some((name, value)) => parameters.set(name, value)?,
                None => return Err("a parameter is not of the form `name=value`".into()),
            }
        }
        for (name, variable) in ENVIRONMENT {
            if let Some(value) = std::env::var(variable).ok().filter(|value| !value.is_empty()) {
                parameters.0.entry(name.into()).or_insert(value);
            }
        }
        Ok(parameters)
    }

    fn set(&mut self, name: &str, encoded: &str) -> Result<(), String> {
        let value = percent_decode_str(encoded).decode_utf8();
        let value = value.map_err(|_| format!("its `{name}` is not UTF-8"))?;
        if !value.is_empty() {
            self.0.insert(name.into(), value.into());
        }
        Ok(())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// The first line of `host:port:database:user:password` that fits, with `*` for any.
    fn password_from_file(&mut self) -> Option<String> {
        let usual = || Some(std::env::home_dir()?.join(".pgpass"));
        let lines =
            std::fs::read_to_string(self.take("passfile").map(PathBuf::from).or_else(usual)?)
                .ok()?;
        let get = |name| self.0.get(name).and_then(|list| list.split(',').next());
        let host = get("host").or(get("hostaddr")).filter(|host| !host.starts_with('/'));
        let wanted = [
            host.or(Some("localhost")),
            get("port").or(Some("5432")),
            get("dbname").or(get("user")),
            get("user"),
        ];
        lines.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
            let line = line.replace("\\\\", "\0").replace("\\:", "\x01");
            let mut fields =
                line.split(':').map(|field| field.replace('\0', "\\").replace('\x01', ":"));
            let fits = |wanted: Option<&str>| {
                fields.next().is_some_and(|field| field == "*" || Some(&*field) == wanted)
            };
            wanted.into_iter().all(fits).then(|| fields.next()).flatten()
        })
    }

    pub(super) fn into_config(mut self) -> Result<Config, String> {
        if !self.0.contains_key("hostaddr") {
            let sockets = ["/var/run/postgresql", "/tmp"].into_iter().filter(|_| cfg!(unix));
            let local = sockets.into_iter().find(|folder| Path::new(folder).is_dir());
            self.0.entry("host".into()).or_insert(local.unwrap_or("localhost").into());
        }
        self.0.entry("application_name".into()).or_insert("transactors".into());
        self.0.retain(|name, value| {
            !IDLE.contains(&&**name) && (name != "gssencmode" || value == "require")
        });
        // Only a server that takes writes is ever used.
        self.take("target_session_attrs");
        if let Some(count) = self.take("keepalives_count") {
            self.0.insert("keepalives_retries".into(), count);
        }
        if let Some(password) = self.password_from_file() {
            self.0.entry("password".into()).or_insert(password);
        }
        let mut pairs = String::new();
        for (name, value) in &self.0 {
            let _ = write!(pairs, "{name}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"));
        }
        pairs.parse().map_err(|error| describe(&error))
    }
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|bracketed| bracketed.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

pub(super) fn is_over_tcp(config: &Config) -> bool {
    !config.get_hostaddrs().is_empty()
        || config.get_hosts().iter().any(|host| matches!(host, Host::Tcp(_)))
}
