//! Each `sslmode` and each kind of certificate, with `psql` as the control.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::{LazyLock, Mutex, PoisonError};

use rcgen::{
    BasicConstraints, CustomExtension, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa,
    KeyUsagePurpose, NameConstraints,
};
use tempfile::TempDir;

use super::certificates::{Party, authority, follow_the_manual, named};
use super::urls::Expected::{self, Connects, Refused, RefusedHereOnly};
use super::urls::{check, check_with};
use crate::support::*;

/// Each database is named for the connections that it takes.
const RULES: &str = "
    local all all trust
    hostssl certified all all cert
    hostssl password all all scram-sha-256
    hostssl encrypted,either all all trust
    hostnossl plain,either all all trust";

/// A server with TLS, which one test has at a time, and a folder for the client's files.
struct Fixture<'a> {
    server: &'a Server,
    folder: TempDir,
}

fn with_fixture(test: impl AsyncFnOnce(&Fixture<'_>)) {
    static SERVER: LazyLock<Option<Mutex<Server>>> = LazyLock::new(|| {
        let first = authority("first").self_signed();
        let files = [
            ("server.crt", &*first.pem),
            ("server.key", &first.key()),
            ("clients.crt", &first.pem),
            ("pg_hba.conf", RULES),
        ];
        let server = Server::start("ssl = on\nssl_ca_file = 'clients.crt'", &files)?;
        for database in ["certified", "password", "encrypted", "either", "plain"] {
            server.sql("postgres", &format!("CREATE DATABASE {database} OWNER app"));
        }
        Some(Mutex::new(server))
    });
    let Some(server) = &*SERVER else { return };
    let guard = server.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let fixture = Fixture { server: &guard, folder: TempDir::new().unwrap() };
    runtime.block_on(async { tokio::time::timeout(120 * SECOND, test(&fixture)).await.unwrap() });
}

impl Fixture<'_> {
    /// Replaces files of the server's, which takes them up before its next connection.
    fn install(&self, files: &[(&str, &str)]) {
        for (name, text) in files {
            fs::write(self.server.folder.join("data").join(name), text).unwrap();
        }
        self.server.control("reload");
    }

    /// The server is to show the first, and the rest as its intermediates.
    fn present(&self, chain: &[&Party]) {
        let all: String = chain.iter().map(|party| &*party.pem).collect();
        self.install(&[("server.crt", &all), ("server.key", &chain[0].key())]);
    }

    /// Writes a file of the client's, and returns its path.
    fn file(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        path.display().to_string()
    }

    /// The parameters that make `party` the client.
    fn identity(&self, name: &str, party: &Party) -> String {
        let key = self.file(&format!("{name}.key"), &party.key());
        format!("sslcert={}&sslkey={key}", self.file(&format!("{name}.crt"), &party.pem))
    }

    fn url(&self, host: &str, database: &str, query: &str) -> String {
        let url = self.server.url(database).replace("127.0.0.1", host);
        format!("{url}?hostaddr=127.0.0.1&{query}")
    }

    /// In `verify-full`, to `host`, with `chain` on the server and `root` on the client.
    async fn verify(&self, host: &str, chain: &[&Party], root: &Party, expected: Expected) {
        self.present(chain);
        let query = format!("sslmode=verify-full&sslrootcert={}", self.file("root", &root.pem));
        check(&self.url(host, "encrypted", &query), expected).await;
    }
}

#[test]
fn the_server_is_trusted_exactly_as_far_as_the_mode_says() {
    with_fixture(async |fixture| {
        let [root, stranger] = ["ours", "theirs"].map(|name| authority(name).self_signed());
        let (ours, theirs) =
            (fixture.file("ours", &root.pem), fixture.file("theirs", &stranger.pem));
        let (db, other, none) = ("db.example", "other.example", &String::new());
        for server in [named("unused").also(db).by(&root), named(db).version_1().by(&root)] {
            fixture.present(&[&server]);
            for (host, mode, roots, expected) in [
                (db, "verify-full", &ours, Connects),
                (db, "verify-full&ssl_max_protocol_version=TLSv1.2", &ours, Connects),
                (other, "verify-full", &ours, Refused("not valid for name")),
                ("127.0.0.1", "verify-full", &ours, Refused("not valid for name")),
                (db, "verify-full", &theirs, Refused("UnknownIssuer")),
                (db, "verify-full", none, Refused("invalid peer certificate")),
                (other, "verify-ca", &ours, Connects),
                (db, "verify-ca", &theirs, Refused("UnknownIssuer")),
                (db, "verify-ca", &"missing.crt".into(), Refused("missing.crt")),
                (db, "require", &theirs, Refused("UnknownIssuer")),
                (other, "require", none, Connects),
                (db, "disable", none, Refused("no encryption")),
            ] {
                let query = format!("sslmode={mode}&sslrootcert={roots}");
                check(&fixture.url(host, "encrypted", &query), expected).await;
            }
            check(&fixture.url(db, "password", "channel_binding=require"), Connects).await;
        }
    });
}

#[test]
fn certificates_made_as_the_manual_says_serve_in_every_mode() {
    with_fixture(async |fixture| {
        let folder = fixture.folder.path();
        follow_the_manual(folder);
        let read = |name| fs::read_to_string(folder.join(name)).unwrap();
        fixture.install(&[
            ("server.crt", &(read("server.crt") + &read("intermediate.crt"))),
            ("server.key", &read("server.key")),
            ("clients.crt", &read("root.crt")),
        ]);
        check(&fixture.server.url("encrypted"), Connects).await;
        let files = "sslrootcert=DIR/root.crt&sslcert=DIR/client.crt&sslkey=DIR/client.key";
        let files = files.replace("DIR", folder.to_str().unwrap());
        let old = "verify-full&ssl_max_protocol_version=TLSv1.2";
        for mode in ["allow", "prefer", "require", "verify-ca", "verify-full", old] {
            let url = fixture.url("db.example", "certified", &format!("sslmode={mode}&{files}"));
            check(&url, Connects).await;
        }
    });
}

#[test]
fn a_certificate_of_version_1_needs_an_unbroken_chain_of_authorities() {
    with_fixture(async |fixture| {
        let (db, root) = ("db.example", authority("root").self_signed());
        let server = || named(db).version_1();
        let middle = |change: fn(&mut _)| authority("middle").with(change);
        let (forbidden, unchecked) = (Refused("may not issue"), Refused("cannot be checked"));
        for (issuer, expected) in [
            (authority("middle"), Connects),
            (authority("middle").expired(), Refused("xpired")),
            (named("a client"), forbidden),
            (named("a client").version_1(), forbidden),
            (middle(|it| it.is_ca = IsCa::ExplicitNoCa), forbidden),
            (middle(|it| it.key_usages = vec![KeyUsagePurpose::CrlSign]), forbidden),
            (
                middle(|it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]),
                forbidden,
            ),
            (middle(|it| it.name_constraints = only_under("elsewhere")), unchecked),
            (middle(|it| it.custom_extensions = vec![unknown_and_critical()]), unchecked),
        ] {
            let issuer = issuer.by(&root);
            fixture.verify(db, &[&server().by(&issuer), &issuer], &root, expected).await;
        }

        let last =
            authority("last").with(|it| it.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)));
        let last = last.self_signed();
        let extra = authority("one too many").by(&last);
        fixture.verify(db, &[&server().by(&last)], &last, Connects).await;
        fixture.verify(db, &[&server().by(&extra), &extra], &last, forbidden).await;

        let impostor = authority("root").self_signed();
        let forged = server().by(&impostor);
        fixture.verify(db, &[&forged], &root, Refused("BadSignature")).await;
        fixture.verify(db, &[&forged, &impostor], &root, Refused("UnknownIssuer")).await;
        fixture.verify(db, &[&server().expired().by(&root)], &root, Refused("xpired")).await;

        let old_root = named("old root").version_1().self_signed();
        fixture.verify(db, &[&server().by(&old_root)], &old_root, Connects).await;
    });
}

fn only_under(domain: &str) -> Option<NameConstraints> {
    let permitted_subtrees = vec![GeneralSubtree::DnsName(domain.into())];
    Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() })
}

fn unknown_and_critical() -> CustomExtension {
    let mut extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
    extension.set_criticality(true);
    extension
}

#[test]
fn the_common_name_counts_where_no_alternative_name_does() {
    with_fixture(async |fixture| {
        let (db, root) = ("db.example", authority("root").self_signed());
        let wrong = Refused("not valid for name");
        for (host, server, expected) in [
            ("DB.example", named(db), Connects),
            (db, named("*.example"), Connects),
            ("deep.db.example", named("*.example"), wrong),
            (db, named(db).also("other.example"), wrong),
            (db, named(db).also("127.0.0.1"), Connects),
            ("127.0.0.1", named("127.0.0.1").also(db), Connects),
            ("127.0.0.1", named("127.0.0.1").also("127.0.0.2"), wrong),
        ] {
            fixture.verify(host, &[&server.by(&root)], &root, expected).await;
        }

        let evasion = Refused("must be a subject alternative name");
        let bound = authority("bound").with(|it| it.name_constraints = only_under("elsewhere"));
        let (bound_root, bound) = (bound.clone().self_signed(), bound.by(&root));
        fixture.verify(db, &[&named(db).by(&bound), &bound], &root, evasion).await;
        fixture.verify(db, &[&named(db).by(&bound_root)], &bound_root, evasion).await;
    });
}

#[test]
fn an_authority_of_the_systems_is_held_to_the_rules_of_the_web() {
    with_fixture(async |fixture| {
        let (db, root) = ("db.example", authority("public").self_signed());
        let system = [("SSL_CERT_FILE", &*fixture.file("system", &root.pem))];
        let url = fixture.url(db, "encrypted", "sslrootcert=system");
        for (server, outcome) in [
            (named(db).also(db), "connected"),
            (named(db), "must be a subject alternative name"),
            (named(db).version_1(), "UnsupportedCertVersion"),
        ] {
            fixture.present(&[&server.by(&root)]);
            let report = super::urls::open_in_child(&url, &system).await;
            assert!(report.contains(outcome), "{report}");
        }
    });
}

#[test]
fn a_self_signed_certificate_can_be_its_own_root_until_it_expires() {
    with_fixture(async |fixture| {
        let db = "db.example";
        for request in [authority(db), authority("unused").also(db), named(db).version_1()] {
            let (fresh, stale) = (request.clone().self_signed(), request.expired().self_signed());
            fixture.verify(db, &[&fresh], &fresh, Connects).await;
            fixture.verify(db, &[&stale], &stale, Refused("xpired")).await;
        }
    });
}

#[test]
fn prefer_and_allow_try_their_own_way_first_and_then_the_other() {
    with_fixture(async |fixture| {
        fixture.present(&[&authority("db.example").self_signed()]);
        for (mode, is_encrypted) in [("prefer", "t"), ("allow", "f")] {
            let query = format!("sslmode={mode}&application_name={mode}");
            for database in ["plain", "encrypted"] {
                check(&fixture.url("127.0.0.1", database, &query), Connects).await;
            }
            let _store = bank().open(&fixture.url("127.0.0.1", "either", &query)).await.unwrap();
            let ways = format!(
                "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                 WHERE application_name = '{mode}' AND datname = 'either'"
            );
            assert_eq!(fixture.server.sql("postgres", &ways), is_encrypted);
        }
        // The server breaks off the handshake, as it does not know this client's authority.
        let stranger = fixture.identity("stranger", &named("app").self_signed());
        for (mode, expected) in [("prefer", Connects), ("require", Refused("UnknownCA"))] {
            let query = format!("sslmode={mode}&ssl_max_protocol_version=TLSv1.2&{stranger}");
            check(&fixture.url("127.0.0.1", "either", &query), expected).await;
        }
        let query = format!("sslmode=require&{stranger}");
        check(&fixture.url("127.0.0.1", "either", &query), Refused("UnknownCA")).await;
        check(&fixture.url("127.0.0.1", "plain", "sslmode=require"), Refused("pg_hba.conf")).await;
    });
}

#[test]
fn a_clients_files_are_read_for_each_connection() {
    with_fixture(async |fixture| {
        let [old, new] = ["old", "new"].map(|name| authority(name).self_signed());
        fixture.install(&[("clients.crt", &old.pem)]);
        let url = |query: &str| {
            fixture.url("127.0.0.1", "certified", &format!("sslmode=require&{query}"))
        };
        let (client, renewed) = (named("app").version_1().by(&old), named("app").by(&new));
        let identity = fixture.identity("client", &client);
        check(&url("sslsni=0"), Refused("certificate")).await;
        let wrong_key = format!("{identity}&sslkey={}", fixture.file("wrong", &renewed.key()));
        check(&url(&wrong_key), Refused("is not the key of")).await;
        let withheld = url(&format!("{identity}&sslcertmode=disable"));
        check(&withheld, Refused("certificate")).await;

        let store = bank().open(&url(&identity)).await.unwrap();
        fixture.identity("client", &renewed);
        fixture.install(&[("clients.crt", &new.pem)]);
        let cut =
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE usename = 'app'";
        fixture.server.sql("postgres", cut);
        assert_eq!(store.get::<Account>("renewed").deposit(1).await.unwrap(), 1);
    });
}

#[test]
fn variables_and_the_files_at_home_are_heeded() {
    with_fixture(async |fixture| {
        let (root, stranger) = (authority("root").self_signed(), authority("other").self_signed());
        fixture.present(&[&named("db.example").by(&root)]);
        fixture.install(&[("clients.crt", &root.pem)]);
        let url = |database| fixture.url("db.example", database, "sslsni=1");
        let (ours, theirs) =
            (fixture.file("ours", &root.pem), fixture.file("theirs", &stranger.pem));
        let verifying = ("PGSSLMODE", "verify-full");
        let lists = ("PGSSLCRL", "lists.crl");
        for (database, variables, expected) in [
            ("plain", &[("PGREQUIRESSL", "1")][..], Refused("pg_hba.conf")),
            ("plain", &[("PGCHANNELBINDING", "require")], Refused("channel binding")),
            ("encrypted", &[verifying, ("PGSSLROOTCERT", &theirs)], Refused("UnknownIssuer")),
            (
                "encrypted",
                &[verifying, ("PGSSLROOTCERT", &ours), lists],
                RefusedHereOnly("PGSSLCRL"),
            ),
            ("encrypted", &[lists, ("PGSSLMINPROTOCOLVERSION", "TLSv1.3")], Connects),
        ] {
            check_with(&url(database), variables, expected).await;
        }

        let home = [verifying, ("HOME", fixture.folder.path().to_str().unwrap())];
        fixture.file(".postgresql/root.crt", &root.pem);
        fixture.identity(".postgresql/postgresql", &named("app").by(&root));
        check_with(&url("certified"), &home, Connects).await;
        fixture.file(".postgresql/root.crl", "");
        check_with(&url("certified"), &home, RefusedHereOnly("root.crl")).await;
    });
}
