//! The chain of a server's certificate of X.509 version 1, which rustls refuses to look at.
//!
//! The commands in PostgreSQL's manual make such certificates. They have no extensions, so all that
//! is left to check is dates, signatures, and that each issuer may issue. An issuer with a
//! restriction that is not checked here is refused.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};

use super::certificate::{Algorithm, Certificate, Result, refusal};

/// As in rustls. It also ends a chain that goes in a circle.
const MOST_INTERMEDIATES: u8 = 6;

pub(super) fn verify_chain(
    server: &Certificate<'_>,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    algorithms: &[Algorithm],
    now: UnixTime,
) -> Result<()> {
    server.check_dates(now)?;
    let (intermediates, roots) = (parse_all(intermediates), parse_all(roots));
    let mut subject = server;
    for below in 0..=MOST_INTERMEDIATES {
        let mut failure = CertificateError::UnknownIssuer;
        let mut has_issued = |issuer: &Certificate<'_>, is_root| {
            issuer.fields.subject == subject.fields.issuer
                && (subject.check_signed_by(issuer, algorithms))
                    .and_then(|()| issuer.check_dates(now))
                    .and_then(|()| check_authority(issuer, is_root, below))
                    .map_err(|why| failure = why)
                    .is_ok()
        };
        if roots.iter().any(|root| has_issued(root, true)) {
            return Ok(());
        }
        subject = intermediates.iter().find(|issuer| has_issued(issuer, false)).ok_or(failure)?;
    }
    Err(CertificateError::UnknownIssuer)
}

fn parse_all<'a>(all: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
    all.iter().filter_map(|der| Certificate::parse(der).ok()).collect()
}

/// Checks that `issuer` may vouch for a server, with `below` intermediates between the two.
fn check_authority(issuer: &Certificate<'_>, is_root: bool, below: u8) -> Result<()> {
    let fields = &issuer.fields;
    let is_authority = match issuer.extension::<BasicConstraints>()? {
        Some(limits) => limits.ca && limits.path_len_constraint.is_none_or(|most| below <= most),
        // Version 1 cannot say so. Were any such taken for one, each client could issue.
        None => is_root && issuer.is_version_1() && fields.subject == fields.issuer,
    };
    let may_sign = issuer.extension::<KeyUsage>()?.is_none_or(|usage| usage.key_cert_sign());
    let purposes = issuer.extension::<ExtendedKeyUsage>()?;
    if !(is_authority && may_sign && purposes.is_none_or(|all| all.0.contains(&ID_KP_SERVER_AUTH)))
    {
        return Err(refusal(format_args!("its issuer {} may not issue it", fields.subject)));
    }
    let checked = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID];
    let mut unchecked = issuer.extensions().iter().filter(|one| !checked.contains(&one.extn_id));
    if issuer.constrains_names() || unchecked.any(|extension| extension.critical) {
        return Err(refusal(format_args!(
            "it is of X.509 version 1, so the constraints of its issuer {} cannot be checked",
            fields.subject
        )));
    }
    Ok(())
}
