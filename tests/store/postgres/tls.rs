//! Each `sslmode`, against a server that takes nothing but TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::support::*;

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, name);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// A certificate and its key.
fn issue(name: &str, authority: &CertifiedIssuer<'_, KeyPair>) -> (String, String) {
    let (mut parameters, key) =
        (CertificateParams::new([name.into()]).unwrap(), KeyPair::generate().unwrap());
    parameters.distinguished_name.push(DnType::CommonName, name);
    (parameters.signed_by(&key, authority).unwrap().pem(), key.serialize_pem())
}

#[test]
fn the_server_is_trusted_exactly_as_far_as_the_mode_says() {
    let (ours, theirs) = (authority("ours"), authority("theirs"));
    let ((certificate, key), (client, client_key)) =
        (issue("localhost", &ours), issue("app", &ours));
    let rules =
        "local all all trust\nhostssl certified all all cert\nhostssl all all all scram-sha-256";
    let files = [
        ("server.crt", &*certificate),
        ("server.key", &key),
        ("ours.crt", &ours.pem()),
        ("theirs.crt", &theirs.pem()),
        ("client.crt", &client),
        ("client.key", &client_key),
        ("pg_hba.conf", rules),
    ];
    let Some(server) = Server::start("ssl = on\nssl_ca_file = 'ours.crt'", &files) else { return };
    server.sql("postgres", "CREATE DATABASE certified OWNER app");
    let (database, data) = (server.database(), server.folder.join("data").display().to_string());
    let identity = format!("require&sslcert={data}/client.crt&sslkey={data}/client.key");
    run(async move || {
        for (host, database, mode, roots, refusal) in [
            ("localhost", &*database, "verify-full", "ours", None),
            ("localhost", &database, "verify-full&channel_binding=require", "ours", None),
            ("other.example", &database, "verify-full", "ours", Some("not valid for name")),
            ("127.0.0.1", &database, "verify-full", "ours", Some("not valid for name")),
            ("localhost", &database, "verify-full", "theirs", Some("UnknownIssuer")),
            ("localhost", &database, "verify-full", "", Some("UnknownIssuer")),
            ("other.example", &database, "verify-ca", "ours", None),
            ("localhost", &database, "verify-ca", "theirs", Some("UnknownIssuer")),
            ("localhost", &database, "require", "theirs", Some("UnknownIssuer")),
            ("other.example", &database, "require", "", None),
            ("localhost", &database, "prefer", "", None),
            ("localhost", &database, "disable", "", Some("no encryption")),
            ("localhost", "certified", "require", "", Some("certificate")),
            ("localhost", "certified", &identity, "", None),
        ] {
            let roots =
                if roots.is_empty() { String::new() } else { format!("{data}/{roots}.crt") };
            let url = server.url(database).replace("127.0.0.1", host);
            let url = format!("{url}?hostaddr=127.0.0.1&sslmode={mode}&sslrootcert={roots}");
            match (bank().open(&url).await, refusal) {
                (Ok(store), None) => assert!(store.get::<Account>(0).deposit(1).await.unwrap() > 0),
                (Err(error), Some(why)) if error.to_string().contains(why) => {}
                (outcome, _) => panic!("{url}: {outcome:?}"),
            }
        }
    });
}

#[test]
fn a_self_signed_certificate_can_be_its_own_root_until_it_expires() {
    for (last_year, refusal) in [(4000, None), (2000, Some("expired"))] {
        let (mut parameters, key) =
            (CertificateParams::new(["localhost".into()]).unwrap(), KeyPair::generate().unwrap());
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let files = [
            ("server.crt", &*parameters.self_signed(&key).unwrap().pem()),
            ("server.key", &key.serialize_pem()),
        ];
        let Some(server) = Server::start("ssl = on", &files) else { return };
        let (url, folder) = (
            server.url(&server.database()).replace("127.0.0.1", "localhost"),
            server.folder.display(),
        );
        let url = format!("{url}?sslmode=verify-full&sslrootcert={folder}/data/server.crt");
        run(async move || match (bank().open(&url).await, refusal) {
            (Ok(_), None) => {}
            (Err(error), Some(why)) if error.to_string().contains(why) => {}
            (outcome, _) => panic!("{outcome:?}"),
        });
    }
}
