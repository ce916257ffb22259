//! The client's certificate and key.

use std::fs;
use std::path::PathBuf;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::{Certificate, read_all};
use crate::backend::postgres::connect::libpq::default_file;
use crate::backend::postgres::connect::parameters::Parameters;

pub(super) struct Identity {
    chain: PathBuf,
    key: PathBuf,
}

impl Identity {
    pub(super) fn read(parameters: &mut Parameters) -> Result<Option<Self>, String> {
        let chain = parameters.path("sslcert").or_else(|| default_file("postgresql.crt"));
        let key = parameters.path("sslkey").or_else(|| default_file("postgresql.key"));
        let may_send = parameters.choice("sslcertmode", &[("disable", false), ("allow", true)])?;
        match (chain.filter(|_| may_send.unwrap_or(true)), key) {
            (Some(chain), Some(key)) => Ok(Some(Self { chain, key })),
            (Some(_), None) => Err("`sslcert` needs `sslkey`".into()),
            (None, _) => Ok(None),
        }
    }

    /// Not by way of rustls's own check of the pair, which refuses a certificate of version 1.
    pub(super) fn load(&self, provider: &CryptoProvider) -> Result<SingleCertAndKey, String> {
        let (chain, file) = (read_all(&self.chain)?, &self.key);
        let bytes = fs::read(file).map_err(|why| format!("cannot read {file:?}: {why}"))?;
        let key = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| PrivateKeyDer::try_from(bytes));
        let key = key.map_err(|_| format!("{file:?} holds no key, or one that is encrypted"))?;
        let key = provider.key_provider.load_private_key(key);
        let key = key.map_err(|why| format!("cannot use the key in {file:?}: {why}"))?;

        let certified = chain.first().and_then(|own| Certificate::parse(own).ok()?.key_der().ok());
        if certified.zip(key.public_key()).is_some_and(|(certified, actual)| certified != actual) {
            return Err(format!("{file:?} is not the key of {:?}", self.chain));
        }
        Ok(CertifiedKey::new(chain, key).into())
    }
}
