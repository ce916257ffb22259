//! Whether to trust a server.
//!
//! rustls decides wherever it can. Two things that libpq accepts and rustls does not, a certificate
//! of X.509 version 1 and a host in the common name, are accepted only under the authorities of
//! a file that the user has named, and never under the system's.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::{Certificate, read_all, refusal};
use super::{name, version_1};

#[derive(Debug)]
pub(super) struct Roots {
    certificates: Vec<CertificateDer<'static>>,
    anchors: RootCertStore,
    /// Whether the user has named them, rather than the system.
    are_private: bool,
}

impl Roots {
    pub(super) fn of_system() -> Self {
        Self::new(rustls_native_certs::load_native_certs().certs, false)
    }

    pub(super) fn of_file(file: &Path) -> Result<Self, String> {
        Ok(Self::new(read_all(file)?, true))
    }

    fn new(certificates: Vec<CertificateDer<'static>>, are_private: bool) -> Self {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(certificates.iter().cloned());
        Self { certificates, anchors, are_private }
    }

    /// rustls holds only alternative names to an authority's name constraints, so a common name
    /// could evade them.
    fn allow_common_name(&self, intermediates: &[CertificateDer<'_>]) -> bool {
        let is_free = |der: &CertificateDer<'_>| {
            Certificate::parse(der).is_ok_and(|issuer| !issuer.constrains_names())
        };
        self.are_private
            && self.anchors.roots.iter().all(|root| root.name_constraints.is_none())
            && intermediates.iter().all(is_free)
    }
}

/// None at all, so that no server is trusted.
impl Default for Roots {
    fn default() -> Self {
        Self::new(Vec::new(), false)
    }
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` in the modes that encrypt, but trust any server.
    pub(super) roots: Option<Arc<Roots>>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let all = self.algorithms.all;
        let parsed = match ParsedCertificate::try_from(own) {
            Ok(parsed) => parsed,
            Err(why) => {
                let old = Certificate::parse(own).ok().filter(Certificate::is_version_1);
                let old = old.filter(|_| roots.are_private).ok_or(why)?;
                version_1::verify_chain(&old, intermediates, &roots.certificates, all, now)?;
                if self.checks_name {
                    name::check(&old, host)?;
                }
                return Ok(ServerCertVerified::assertion());
            }
        };
        let anchors = &roots.anchors;
        match verify_server_cert_signed_by_trust_anchor(&parsed, anchors, intermediates, now, all) {
            // A self-signed certificate is usually marked as an authority's, which no chain may end
            // in. Its dates are checked before that is.
            Err(Error::InvalidCertificate(CertificateError::Other(_)))
                if roots.certificates.iter().any(|root| root == own) => {}
            chained => chained?,
        }
        if self.checks_name
            && let Err(mismatch) = verify_server_name(&parsed, host)
        {
            name::check(&Certificate::parse(own)?, host).map_err(|_| mismatch)?;
            if !roots.allow_common_name(intermediates) {
                return Err(refusal(
                    "the host must be a subject alternative name, as the authority is the \
                     system's or has name constraints",
                )
                .into());
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(own).is_ok() {
            return crypto::verify_tls12_signature(message, own, signed, &self.algorithms);
        }
        let fitting = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = fitting.flat_map(|(_, algorithms)| algorithms.iter().copied());
        Certificate::parse(own)?.verify(algorithms, message, signed.signature())?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match ParsedCertificate::try_from(own) {
            Ok(parsed) => parsed.subject_public_key_info(),
            Err(_) => Certificate::parse(own)?.key_der()?,
        };
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
