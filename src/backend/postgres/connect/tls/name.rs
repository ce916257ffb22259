//! libpq's rule for whether a certificate is a host's, which also counts the common name.

use std::net::IpAddr;

use rustls::CertificateError;
use rustls::pki_types::ServerName;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use super::certificate::{Certificate, Result};

/// The common name counts only if there is no alternative name of the host's own type.
pub(super) fn check(certificate: &Certificate<'_>, host: &ServerName<'_>) -> Result<()> {
    let text = host.to_str();
    let address = text.parse::<IpAddr>().ok();
    let (mut names, mut addresses) = (Vec::new(), Vec::new());
    let alternatives = certificate.extension::<SubjectAltName>()?.map(|all| all.0);
    for alternative in alternatives.iter().flatten() {
        match alternative {
            GeneralName::DnsName(name) => names.push(name.as_bytes()),
            GeneralName::IpAddress(address) => addresses.push(address.as_bytes()),
            _ => {}
        }
    }
    if (if address.is_some() { &addresses } else { &names }).is_empty() {
        names.extend(common_name(certificate));
    }
    let fits = |name: &&[u8]| {
        name.eq_ignore_ascii_case(text.as_bytes())
            || address.is_none() && is_wildcard_for(name, &text)
    };
    let is_listed = match address {
        Some(IpAddr::V4(address)) => addresses.contains(&&address.octets()[..]),
        Some(IpAddr::V6(address)) => addresses.contains(&&address.octets()[..]),
        None => false,
    };
    if is_listed || names.iter().any(fits) {
        return Ok(());
    }
    let presented = names.iter().map(|name| name.escape_ascii().to_string()).collect();
    Err(CertificateError::NotValidForNameContext { expected: host.to_owned(), presented })
}

fn common_name<'a>(certificate: &'a Certificate<'_>) -> Option<&'a [u8]> {
    let mut attributes = certificate.fields.subject.0.iter().flat_map(|part| part.0.iter());
    attributes.find(|attribute| attribute.oid == COMMON_NAME).map(|name| name.value.value())
}

/// A leading `*` stands for one whole label.
fn is_wildcard_for(name: &[u8], host: &str) -> bool {
    let parents = name.strip_prefix(b"*.").zip(host.split_once('.'));
    parents.is_some_and(|(wanted, (_, parent))| {
        !parent.is_empty() && wanted.eq_ignore_ascii_case(parent.as_bytes())
    })
}
