//! The hosts that `host`, `hostaddr` and `port` list.

use std::net::IpAddr;
use std::path::Path;
use std::{fmt, io};

use super::parameters::{Parameter, Parameters};

const DEFAULT_PORT: u16 = 5432;

pub(super) struct Host {
    /// A name, an address, or the folder of a socket.
    name: String,
    /// Given by `hostaddr`, which leaves `name` for certificates and the password file.
    address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Host {
    pub(super) fn list(parameters: &mut Parameters) -> Result<Vec<Self>, String> {
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|n| parameters.take(n));
        let names: Vec<Option<String>> = items(names, "a list of hosts")?;
        let addresses: Vec<Option<IpAddr>> = items(addresses, "an IP address")?;
        let ports: Vec<Option<u16>> = items(ports, "a port number")?;
        let count = names.len().max(addresses.len()).max(1);
        if ![0, count].contains(&names.len()) || ![0, count].contains(&addresses.len()) {
            return Err("`host` and `hostaddr` must list equally many".into());
        }
        if ![0, 1, count].contains(&ports.len()) {
            return Err("`port` must list one, or one for each host".into());
        }
        if names.iter().flatten().any(|name| name.starts_with('@')) {
            return Err("`host` cannot be a socket in the abstract namespace".into());
        }
        let host = |at: usize| {
            let address = addresses.get(at).copied().flatten();
            let name = names.get(at).cloned().flatten().or(address.map(|ip| ip.to_string()));
            let port = ports.get(at).or(ports.first()).copied().flatten();
            Self {
                name: name.unwrap_or_else(default_name),
                address,
                port: port.unwrap_or(DEFAULT_PORT),
            }
        };
        Ok((0..count).map(host).collect())
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn is_socket(&self) -> bool {
        cfg!(unix) && self.address.is_none() && self.name.starts_with('/')
    }

    /// Where it can be reached. A socket has the one address `None`.
    pub(super) async fn resolve(&self) -> io::Result<Vec<Option<IpAddr>>> {
        if self.is_socket() || self.address.is_some() {
            return Ok(vec![self.address]);
        }
        let found = tokio::net::lookup_host((self.name(), self.port)).await?;
        Ok(found.map(|address| Some(address.ip())).collect())
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.name, self.port)
    }
}

fn items<T: std::str::FromStr>(
    list: Option<Parameter>,
    expected: &str,
) -> Result<Vec<Option<T>>, String> {
    list.map_or(Ok(Vec::new()), |list| list.list(expected))
}

/// libpq's is fixed when it is built. These are Debian's and PostgreSQL's own.
fn default_name() -> String {
    let mut folders = ["/var/run/postgresql", "/tmp"].into_iter().filter(|_| cfg!(unix));
    folders.find(|folder| Path::new(folder).is_dir()).unwrap_or("localhost").into()
}
