//! libpq's `sslmode`, on rustls.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::Parameters;

type Certificates = Vec<CertificateDer<'static>>;

/// Takes the parameters of TLS out of `parameters`.
pub(super) fn configure(
    parameters: &mut Parameters,
) -> Result<(SslMode, MakeRustlsConnect), Box<dyn Error>> {
    let mut file = |name, usual: &str| {
        let usual = std::env::home_dir().map(|home| home.join(".postgresql").join(usual));
        parameters.take(name).map(PathBuf::from).or(usual.filter(|usual| usual.exists()))
    };
    let roots = file("sslrootcert", "root.crt");
    let identity = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
    let is_system = roots.as_deref() == Some(Path::new("system"));
    let mode = parameters.take("sslmode");
    let mode = mode.as_deref().unwrap_or(if is_system { "verify-full" } else { "prefer" });
    let (ssl_mode, trusted) = match (mode, roots) {
        ("verify-full", roots) if is_system || roots.is_none() => {
            (SslMode::Require, Some(rustls_native_certs::load_native_certs().certs))
        }
        _ if is_system => return Err("`sslrootcert=system` needs `sslmode=verify-full`".into()),
        ("disable", _) => (SslMode::Disable, None),
        ("allow" | "prefer", _) => (SslMode::Prefer, None),
        ("require", None) => (SslMode::Require, None),
        ("require" | "verify-ca" | "verify-full", Some(roots)) => {
            (SslMode::Require, Some(certificates(&roots)?))
        }
        ("verify-ca", None) => return Err("`sslmode=verify-ca` needs `sslrootcert`".into()),
        _ => {
            let modes = "disable, allow, prefer, require, verify-ca and verify-full";
            return Err(format!("its `sslmode` is not one of {modes}").into());
        }
    };

    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, and builds anywhere in seconds"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let mut anchors = RootCertStore::empty();
    anchors.add_parsable_certificates(trusted.iter().flatten().cloned());
    let (checks_name, algorithms) =
        (mode == "verify-full", provider.signature_verification_algorithms);
    let verifier = Arc::new(Verifier { trusted, anchors, checks_name, algorithms });
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = config.dangerous().with_custom_certificate_verifier(verifier);
    let mut config = match identity {
        (Some(chain), Some(key)) => {
            let key =
                PrivateKeyDer::from_pem_file(&key).map_err(|why| format!("{key:?}: {why}"))?;
            config.with_client_auth_cert(certificates(&chain)?, key)?
        }
        (Some(_), None) => return Err("`sslcert` needs `sslkey`".into()),
        (None, _) => config.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok((ssl_mode, MakeRustlsConnect::new(config)))
}

fn certificates(file: &Path) -> Result<Certificates, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{file:?} holds no certificate")),
        read => read.map_err(|why| format!("cannot read the certificates in {file:?}: {why}")),
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` in the modes that encrypt, but trust any server.
    trusted: Option<Certificates>,
    anchors: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trusted) = &self.trusted {
            let (parsed, all) = (ParsedCertificate::try_from(own)?, self.algorithms.all);
            let chained = verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.anchors,
                intermediates,
                now,
                all,
            );
            // A self-signed certificate is usually marked as an authority's, which no chain may end
            // in. Its dates are checked before that is.
            let is_own_root = trusted.iter().any(|root| root == own);
            match chained {
                Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                    if is_own_root => {}
                chained => chained?,
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
