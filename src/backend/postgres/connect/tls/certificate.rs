//! Reading certificates, also those that rustls will not parse.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::{CertificateError, OtherError};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{self, AnyRef, Decode, Encode, Reader, SliceReader};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::NameConstraints;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{TbsCertificate, Version};

pub(super) type Algorithm = &'static dyn SignatureVerificationAlgorithm;
pub(super) type Result<T> = std::result::Result<T, CertificateError>;

/// Those of a PEM file, which has at least one.
pub(super) fn read_all(file: &Path) -> std::result::Result<Vec<CertificateDer<'static>>, String> {
    let found: std::result::Result<Vec<_>, _> =
        CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    match found {
        Ok(found) if found.is_empty() => Err(format!("{file:?} holds no certificate")),
        read => read.map_err(|why| format!("cannot read the certificates in {file:?}: {why}")),
    }
}

pub(super) struct Certificate<'a> {
    pub(super) fields: TbsCertificate,
    /// The bytes that the issuer has signed.
    signed: &'a [u8],
    signature: Vec<u8>,
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Result<Self> {
        let whole = x509_cert::Certificate::from_der(der).map_err(malformed)?;
        let contents = AnyRef::from_der(der).map_err(malformed)?.value();
        let signed =
            SliceReader::new(contents).and_then(|mut r| r.tlv_bytes()).map_err(malformed)?;
        let signature = whole.signature.as_bytes().ok_or(CertificateError::BadEncoding)?.to_vec();
        Ok(Self { fields: whole.tbs_certificate, signed, signature })
    }

    pub(super) fn is_version_1(&self) -> bool {
        self.fields.version == Version::V1 && self.extensions().is_empty()
    }

    pub(super) fn key_der(&self) -> Result<SubjectPublicKeyInfoDer<'static>> {
        self.fields.subject_public_key_info.to_der().map(Into::into).map_err(malformed)
    }

    pub(super) fn extensions(&self) -> &[Extension] {
        self.fields.extensions.as_deref().unwrap_or_default()
    }

    pub(super) fn extension<'b, T: Decode<'b> + AssociatedOid>(&'b self) -> Result<Option<T>> {
        Ok(self.fields.get().map_err(malformed)?.map(|(_is_critical, extension)| extension))
    }

    pub(super) fn constrains_names(&self) -> bool {
        self.extensions().iter().any(|extension| extension.extn_id == NameConstraints::OID)
    }

    pub(super) fn check_dates(&self, now: UnixTime) -> Result<()> {
        let validity = &self.fields.validity;
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet);
        }
        if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired);
        }
        Ok(())
    }

    /// Checks that `issuer` has signed it, with one of `algorithms`.
    pub(super) fn check_signed_by(&self, issuer: &Self, algorithms: &[Algorithm]) -> Result<()> {
        let used = contents(&self.fields.signature)?;
        let fitting = algorithms.iter().copied().filter(|known| *known.signature_alg_id() == *used);
        issuer.verify(fitting, self.signed, &self.signature)
    }

    /// Checks that its key has signed `message`, with the one of `algorithms` that is for such keys.
    pub(super) fn verify(
        &self,
        algorithms: impl IntoIterator<Item = Algorithm>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<()> {
        let key = &self.fields.subject_public_key_info;
        let kind = contents(&key.algorithm)?;
        let algorithm = algorithms.into_iter().find(|known| *known.public_key_alg_id() == *kind);
        let algorithm =
            algorithm.ok_or_else(|| refusal("its signature algorithm is not supported"))?;
        let bits = key.subject_public_key.as_bytes().ok_or(CertificateError::BadEncoding)?;
        algorithm
            .verify_signature(bits, message, signature)
            .map_err(|_| CertificateError::BadSignature)
    }
}

/// An identifier as rustls has them: its DER, without the header.
fn contents(identifier: &AlgorithmIdentifierOwned) -> Result<Vec<u8>> {
    let der = identifier.to_der().map_err(malformed)?;
    Ok(AnyRef::from_der(&der).map_err(malformed)?.value().to_vec())
}

fn malformed(_: der::Error) -> CertificateError {
    CertificateError::BadEncoding
}

/// An error for which rustls has no variant.
pub(super) fn refusal(why: impl fmt::Display) -> CertificateError {
    let why: Box<dyn std::error::Error + Send + Sync> = why.to_string().into();
    CertificateError::Other(OtherError(Arc::from(why)))
}
