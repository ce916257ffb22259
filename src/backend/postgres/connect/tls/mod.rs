//! libpq's parameters for TLS, on rustls.

mod certificate;
mod draining;
mod handshake;
mod identity;
mod name;
mod verifier;
mod version_1;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::config::SslNegotiation;

pub(super) use self::handshake::{Handshake, Progress};
use self::identity::Identity;
use self::verifier::{Roots, Verifier};
use super::libpq::default_file;
use super::parameters::Parameters;
use crate::{Error, StoreErrorKind};

/// `sslmode`, from the weakest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

/// Whose word is taken for a server's certificate.
enum Trust {
    /// The connection is encrypted, but the server is not checked.
    Anyone,
    /// Loaded once, as that is slow.
    System(Arc<Roots>),
    File(PathBuf),
}

pub(super) struct Tls {
    pub(super) mode: Mode,
    pub(super) negotiation: SslNegotiation,
    trust: Trust,
    identity: Option<Identity>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

impl Tls {
    pub(super) fn read(parameters: &mut Parameters) -> Result<Self, String> {
        let roots = parameters.path("sslrootcert").or_else(|| default_file("root.crt"));
        let is_system = roots.as_deref() == Some(Path::new("system"));
        let usual = if is_system { Mode::VerifyFull } else { Mode::Prefer };
        let mode = parameters.choice("sslmode", &MODES)?.unwrap_or(usual);
        let trust = match (mode, roots) {
            (Mode::VerifyFull, roots) if is_system || roots.is_none() => {
                Trust::System(Arc::new(Roots::of_system()))
            }
            _ if is_system => return Err("`sslrootcert=system` needs `sslmode=verify-full`".into()),
            (Mode::VerifyCa, None) => return Err("`sslmode=verify-ca` needs `sslrootcert`".into()),
            // A weaker mode would answer a failed check by giving up encryption.
            (_, Some(roots)) if mode >= Mode::Require => Trust::File(roots),
            _ => Trust::Anyone,
        };
        refuse_revocation(parameters, &trust)?;

        let ways = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
        let negotiation = parameters.choice("sslnegotiation", &ways)?.unwrap_or_default();
        if negotiation == SslNegotiation::Direct && (Mode::Allow..=Mode::Prefer).contains(&mode) {
            return Err("`sslnegotiation=direct` needs `sslmode=require` or stronger".into());
        }
        Ok(Self {
            mode,
            negotiation,
            trust,
            identity: Identity::read(parameters)?,
            versions: read_versions(parameters)?,
            sends_name: parameters.text("sslsni").is_none_or(|flag| flag.starts_with('1')),
        })
    }

    /// Reads the files anew, so that certificates can be rotated under a running store. It reads
    /// none if TLS cannot come about.
    pub(super) fn load(&self, is_over_tcp: bool) -> crate::Result<Handshake> {
        let config = self.client_config(is_over_tcp && self.mode != Mode::Disable);
        config.map(Handshake::new).map_err(|why| {
            Error::store(StoreErrorKind::Setup, format_args!("cannot set up TLS: {why}"))
        })
    }

    fn client_config(&self, is_needed: bool) -> Result<ClientConfig, String> {
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange, and builds anywhere in seconds"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = match &self.trust {
            Trust::System(roots) => Some(roots.clone()),
            Trust::File(file) if is_needed => Some(Arc::new(Roots::of_file(file)?)),
            Trust::File(_) => Some(Arc::default()),
            Trust::Anyone => None,
        };
        let verifier = Verifier {
            roots,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|why| why.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.identity.as_ref().filter(|_| is_needed) {
            Some(identity) => {
                builder.with_client_cert_resolver(Arc::new(identity.load(&provider)?))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = self.sends_name;
        Ok(config)
    }
}

/// Revocation lists are not checked. That matters only where certificates are.
fn refuse_revocation(parameters: &mut Parameters, trust: &Trust) -> Result<(), String> {
    const WHY: &str = "cannot be honoured: revocation lists are not supported";
    let named = parameters.take("sslcrl").or(parameters.take("sslcrldir"));
    match (trust, named, default_file("root.crl")) {
        (Trust::Anyone, ..) | (_, None, None) => Ok(()),
        (_, Some(named), _) => Err(named.refusal(WHY)),
        (_, None, Some(file)) => Err(format!("{file:?} {WHY}")),
    }
}

fn read_versions(
    parameters: &mut Parameters,
) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let least = parameters.choice("ssl_min_protocol_version", &minors)?.unwrap_or(2);
    let most = parameters.choice("ssl_max_protocol_version", &minors[2..])?.unwrap_or(3);
    if least > most {
        return Err("`ssl_min_protocol_version` is above `ssl_max_protocol_version`".into());
    }
    let versions = [(3, &TLS13), (2, &TLS12)].into_iter();
    Ok(versions.filter(|(minor, _)| (least..=most).contains(minor)).map(|(_, v)| v).collect())
}
