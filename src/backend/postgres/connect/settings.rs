//! What the parameters come to.

use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, TargetSessionAttrs};

use super::host::Host;
use super::libpq::in_home;
use super::parameters::Parameters;
use super::passfile::Passfile;
use super::tls::Tls;

/// Text is always UTF-8 here, and neither GSSAPI nor the compression of TLS is ever used.
const WITHOUT_EFFECT: [&str; 5] =
    ["client_encoding", "gssdelegation", "gsslib", "krbsrvname", "sslcompression"];

pub(super) struct Settings {
    pub(super) hosts: Vec<Host>,
    pub(super) is_order_random: bool,
    /// For each address.
    pub(super) connect_timeout: Option<Duration>,
    /// What is the same for every host.
    pub(super) driver: Config,
    /// `None` if a password is given.
    pub(super) passfile: Option<Passfile>,
    pub(super) tls: Tls,
}

impl Settings {
    pub(super) fn read(url: &str) -> Result<Self, String> {
        let mut parameters = Parameters::gather(url)?;
        let hosts = Host::list(&mut parameters)?;
        let orders = [("disable", false), ("random", true)];
        let is_order_random = parameters.choice("load_balance_hosts", &orders)?.unwrap_or(false);
        let connect_timeout = parameters.positive("connect_timeout")?.map(seconds);
        let tls = Tls::read(&mut parameters)?;
        let mut driver = Config::new();
        let passfile = read_login(&mut parameters, &mut driver)?;
        read_session(&mut parameters, &mut driver);
        read_tcp(&mut parameters, &mut driver)?;

        parameters.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        parameters.choice("min_protocol_version", &[("3.0", ())])?;
        parameters.choice("max_protocol_version", &[("3.0", ()), ("3.2", ()), ("latest", ())])?;
        if !hosts.iter().any(Host::is_socket) {
            parameters.take("requirepeer");
        }
        for name in WITHOUT_EFFECT {
            parameters.take(name);
        }
        parameters.refuse_the_rest()?;
        Ok(Self { hosts, is_order_random, connect_timeout, driver, passfile, tls })
    }
}

fn read_login(
    parameters: &mut Parameters,
    driver: &mut Config,
) -> Result<Option<Passfile>, String> {
    let user = parameters.text("user").map_or_else(whoami::username, Ok);
    let user = user.map_err(|why| format!("it needs a `user`, as the system knows none: {why}"))?;
    let database = parameters.text("dbname").unwrap_or_else(|| user.clone());
    driver.user(&user).dbname(&database);
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = parameters.choice("channel_binding", &bindings)? {
        driver.channel_binding(binding);
    }
    let path = parameters.path("passfile").or_else(|| in_home(".pgpass"));
    if let Some(password) = parameters.text("password") {
        driver.password(password);
        return Ok(None);
    }
    Ok(path.map(|path| Passfile::new(path, user, database)))
}

fn read_session(parameters: &mut Parameters, driver: &mut Config) {
    let fallback = parameters.text("fallback_application_name");
    let name = parameters.text("application_name").or(fallback);
    driver.application_name(name.as_deref().unwrap_or("transactors"));
    if let Some(options) = parameters.text("options") {
        driver.options(options);
    }
    // A standby could give a row that is older than the commit log says.
    driver.target_session_attrs(TargetSessionAttrs::ReadWrite);
    if let Some(wanted) = parameters.take("target_session_attrs")
        && !["any", "primary", "read-write"].contains(&&*wanted.value)
    {
        tracing::warn!(
            "{}",
            wanted.refusal("is overruled: a store needs a server that takes writes")
        );
    }
}

fn read_tcp(parameters: &mut Parameters, driver: &mut Config) -> Result<(), String> {
    driver.keepalives(parameters.integer("keepalives")? != Some(0));
    if let Some(idle) = parameters.positive("keepalives_idle")? {
        driver.keepalives_idle(seconds(idle));
    }
    if let Some(interval) = parameters.positive("keepalives_interval")? {
        driver.keepalives_interval(seconds(interval));
    }
    let retries = parameters.positive("keepalives_retries")?;
    if let Some(count) = parameters.positive("keepalives_count")?.or(retries) {
        driver.keepalives_retries(count);
    }
    if let Some(millis) = parameters.positive("tcp_user_timeout")? {
        driver.tcp_user_timeout(Duration::from_millis(millis.into()));
    }
    Ok(())
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
