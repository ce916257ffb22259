//! One pass over the hosts: each of their addresses, with and without TLS as `sslmode` says.

use std::net::IpAddr;
use std::time::Duration;

use futures::TryFutureExt;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};

use super::failure::{self, Cause, Failure, is_denial, is_unmet_demand};
use super::host::Host;
use super::race::first_success;
use super::settings::Settings;
use super::tls::{Handshake, Mode, Progress};
use crate::util::random::random;

type Stream = <Handshake as MakeTlsConnect<Socket>>::Stream;
pub(super) type Established = (Client, tokio_postgres::Connection<Socket, Stream>);
type Outcome<'a> = Result<Established, Vec<Failure<'a>>>;

struct Attempt<'a> {
    settings: &'a Settings,
    handshake: Handshake,
    deadline: Instant,
    /// How long a host may be silent before the next is tried beside it.
    stagger: Duration,
}

/// `timeout` is the store's.
pub(super) async fn connect(settings: &Settings, timeout: Duration) -> crate::Result<Established> {
    let is_over_tcp = !settings.hosts.iter().all(Host::is_socket);
    let attempt = Attempt {
        settings,
        handshake: settings.tls.load(is_over_tcp)?,
        // Just ahead of the caller's, whose error could not say what each host did.
        deadline: Instant::now() + timeout.mul_f64(0.9),
        // Every host is begun within a quarter of the timeout, as a caller may wait only for half.
        stagger: timeout.div_f64(4.0 * settings.hosts.len() as f64),
    };
    let hosts = attempt.in_order(settings.hosts.iter().map(|host| attempt.host(host)).collect());
    first_success(hosts, attempt.stagger).await.map_err(failure::into_error)
}

impl<'a> Attempt<'a> {
    fn in_order<T>(&self, mut items: Vec<T>) -> Vec<T> {
        if self.settings.is_order_random {
            items.sort_by_cached_key(|_| random());
        }
        items
    }

    async fn host(&self, host: &'a Host) -> Outcome<'a> {
        let found = timeout_at(self.deadline, host.resolve().map_err(Cause::Lookup)).await;
        let found = found.unwrap_or(Err(Cause::Timeout));
        let addresses = self.in_order(found.map_err(|cause| vec![Failure { host, cause }])?);
        let stagger = self.stagger.div_f64(addresses.len().max(1) as f64);
        let attempts = addresses.into_iter().map(|address| self.address(host, address)).collect();
        first_success(attempts, stagger).await
    }

    async fn address(&self, host: &'a Host, address: Option<IpAddr>) -> Outcome<'a> {
        let mut config = self.settings.driver.clone();
        config.host(host.name()).port(host.port);
        if let Some(address) = address {
            config.hostaddr(address);
        }
        if let Some(password) = self.settings.passfile.as_ref().and_then(|file| file.password(host))
        {
            config.password(password);
        }
        let mode = if host.is_socket() { Mode::Disable } else { self.settings.tls.mode };
        let limit = self.settings.connect_timeout.map(|limit| Instant::now() + limit);
        let deadline = limit.map_or(self.deadline, |limit| limit.min(self.deadline));
        let causes = match timeout_at(deadline, self.negotiate(config, mode)).await {
            Ok(Ok(established)) => return Ok(established),
            Ok(Err(errors)) => errors.into_iter().map(Cause::Driver).collect(),
            Err(_) => vec![Cause::Timeout],
        };
        Err(causes.into_iter().map(|cause| Failure { host, cause }).collect())
    }

    /// `allow` and `prefer` have a second try, the other way, if the first is turned down.
    async fn negotiate(
        &self,
        mut config: Config,
        mode: Mode,
    ) -> Result<Established, Vec<tokio_postgres::Error>> {
        config.ssl_negotiation(self.settings.tls.negotiation).ssl_mode(match mode {
            Mode::Disable | Mode::Allow => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
        });
        let (handshake, progress) = self.handshake.observed();
        let first = match config.connect(handshake).await {
            Ok(established) => return Ok(established),
            Err(error) => error,
        };
        let progress = *progress.lock();
        config.ssl_mode(match (mode, progress) {
            (Mode::Allow, _) if is_denial(&first) || is_unmet_demand(&first) => SslMode::Require,
            (Mode::Prefer, Progress::Begun) => SslMode::Disable,
            (Mode::Prefer, Progress::Done) if is_denial(&first) => SslMode::Disable,
            _ => return Err(vec![first]),
        });
        config.connect(self.handshake.observed().0).await.map_err(|second| vec![first, second])
    }
}
