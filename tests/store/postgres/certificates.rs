//! Certificates for the tests of TLS.

use std::path::Path;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, SigningKey};
use x509_cert::der::asn1::BitString;
use x509_cert::der::{Decode, Encode};

/// A certificate with its key.
pub struct Party {
    parameters: CertificateParams,
    key: KeyPair,
    pub pem: String,
}

/// What a certificate is to say.
#[derive(Clone)]
pub struct Request {
    parameters: CertificateParams,
    is_version_1: bool,
}

/// With this common name, and no other.
pub fn named(name: &str) -> Request {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    Request { parameters, is_version_1: false }
}

pub fn authority(name: &str) -> Request {
    named(name).with(|it| it.is_ca = IsCa::Ca(BasicConstraints::Unconstrained))
}

impl Request {
    pub fn with(mut self, change: impl FnOnce(&mut CertificateParams)) -> Self {
        change(&mut self.parameters);
        self
    }

    /// With a subject alternative name.
    pub fn also(self, name: &str) -> Self {
        let names = CertificateParams::new([name.into()]).unwrap().subject_alt_names;
        self.with(|it| it.subject_alt_names.extend(names))
    }

    pub fn expired(self) -> Self {
        self.with(|it| it.not_after = rcgen::date_time_ymd(2000, 1, 1))
    }

    pub fn version_1(self) -> Self {
        Self { is_version_1: true, ..self }
    }

    pub fn self_signed(self) -> Party {
        self.signed(None)
    }

    pub fn by(self, issuer: &Party) -> Party {
        self.signed(Some(issuer))
    }

    fn signed(self, issuer: Option<&Party>) -> Party {
        let (parameters, key) = (self.parameters, KeyPair::generate().unwrap());
        let (name, signer) = issuer.map_or((&parameters, &key), |it| (&it.parameters, &it.key));
        let signed = parameters.signed_by(&key, &Issuer::from_params(name, signer)).unwrap();
        let mut der = signed.der().to_vec();
        if self.is_version_1 {
            let mut whole = x509_cert::Certificate::from_der(&der).unwrap();
            let fields = &mut whole.tbs_certificate;
            (fields.version, fields.extensions) = (x509_cert::Version::V1, None);
            let signature = signer.sign(&fields.to_der().unwrap()).unwrap();
            whole.signature = BitString::from_bytes(&signature).unwrap();
            der = whole.to_der().unwrap();
        }
        Party { pem: pem::encode(&pem::Pem::new("CERTIFICATE", der)), parameters, key }
    }
}

impl Party {
    pub fn key(&self) -> String {
        self.key.serialize_pem()
    }
}

/// Runs the commands of "Creating Certificates" in PostgreSQL's manual, which make `root`,
/// `intermediate` and `server`, and a `client` in the same way. Each has a `.crt` and a `.key`.
pub fn follow_the_manual(folder: &Path) {
    let script = r#"
        printf '[v3_ca]\nbasicConstraints = critical,CA:true\nsubjectKeyIdentifier = hash\n' >ca.cnf
        request() { openssl req -new -nodes -text -out $1.csr -keyout $1.key -subj /CN=$2; }
        sign() { name=$1; shift; openssl x509 -req -in $name.csr -text -days 365 -out $name.crt "$@"; }
        request root root.example & request intermediate intermediate.example &
        request server db.example & request client app & wait
        chmod og-rwx *.key
        sign root -extfile ca.cnf -extensions v3_ca -signkey root.key
        sign intermediate -extfile ca.cnf -extensions v3_ca -CA root.crt -CAkey root.key -CAcreateserial
        sign server -CA intermediate.crt -CAkey intermediate.key -CAcreateserial
        sign client -CA root.crt -CAkey root.key -CAcreateserial
    "#;
    let output = Command::new("sh").args(["-ec", script]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
