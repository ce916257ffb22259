//! libpq's URLs, variables and files, with `psql` as the control.

use std::error::Error as _;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::process::Command;

use self::Expected::{Bad, Connects, Refused, RefusedHereOnly};
use crate::support::*;

/// What becomes of a URL, with words that the error must have.
#[derive(Clone, Copy, Debug)]
pub enum Expected {
    Connects,
    /// With an error of the kind `Setup`. `psql` fails too.
    Refused(&'static str),
    /// As misuse. `psql` fails too.
    Bad(&'static str),
    /// As misuse, for asking what only libpq can do.
    RefusedHereOnly(&'static str),
}

pub async fn check(url: &str, expected: Expected) {
    judge(url, &[], &open(url).await, expected).await;
}

pub async fn check_with(url: &str, variables: &[(&str, &str)], expected: Expected) {
    judge(url, variables, &open_in_child(url, variables).await, expected).await;
}

async fn judge(url: &str, variables: &[(&str, &str)], report: &str, expected: Expected) {
    let (start, words, control) = match expected {
        Connects => ("connected", "", Some(true)),
        Refused(words) => ("Some(Setup)", words, Some(false)),
        Bad(words) => ("None misuse", words, Some(false)),
        RefusedHereOnly(words) => ("None misuse", words, None),
    };
    let case = format!("{url} {variables:?}, expected {expected:?}");
    assert!(report.starts_with(start) && report.contains(words), "{case}: {report}");
    assert!(!report.contains("s3cr3t"), "{case}: {report}");
    if let Some(connects) = control {
        let mut psql = Command::new(programs().unwrap().join("psql"));
        psql.args(["-Xw", "-c", "", url]).envs(variables.iter().copied());
        let output = psql.output().await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.success(), connects, "psql, {case}: {said}");
    }
}

/// All that the outcome shows, on one line.
async fn open(url: &str) -> String {
    match bank().timeout(DAY).open(url).await {
        Ok(store) => format!("connected {store:?}"),
        Err(error) => format!("{:?} {error} {error:?} {:?}", error.store_kind(), error.source()),
    }
}

pub async fn open_in_child(url: &str, variables: &[(&str, &str)]) -> String {
    Child::start_with("postgres::urls::opener", &[url], variables).next().await.unwrap()
}

#[tokio::test]
#[ignore = "a child process"]
async fn opener() {
    if let Some([url]) = child::arguments() {
        child::report(open(&url).await);
    }
}

fn port() -> String {
    Server::shared().unwrap().port.to_string()
}

/// Writes a file that only its owner can read, and returns its path.
fn write(place: &Place, name: &str, text: &str) -> String {
    let path = place.folder.path().join(name);
    fs::write(&path, text).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    path.display().to_string()
}

/// A port that is bound, and so nobody else's, but refuses connections.
fn closed_port() -> (TcpSocket, u16) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let port = socket.local_addr().unwrap().port();
    (socket, port)
}

/// A port that accepts connections and says nothing.
async fn silent_port() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// With another host in front of its own.
fn behind(port: u16, url: &str) -> String {
    url.replace('@', &format!("@127.0.0.1:{port},"))
}

#[apply(on_postgres)]
async fn a_url_can_take_each_form_that_libpq_knows(place: &Place) {
    let (Server { port, folder, .. }, database) = (Server::shared().unwrap(), &place.database);
    let (socket, password) = (folder.display().to_string(), PASSWORD.replace('-', "%2D"));
    let login = format!("app:{PASSWORD}");
    for url in [
        format!("postgresql://app:{password}@localhost:{port}/{database}?application_name=a%20'b"),
        format!("postgres:///{database}?host=127.0.0.1&port={port}&us%65r=app&password={PASSWORD}"),
        format!("postgres://app@{}:{port}/{database}?sslmode=require", socket.replace('/', "%2F")),
        format!("postgres://app@:{port}?dbname={database}&host={socket}"),
        format!("postgres://{login}@[::ffff:127.0.0.1]:{port},127.0.0.1:{port}/{database}"),
        format!("postgres://{login}@:{port}/wrong?hostaddr=127.0.0.1&dbname={database}"),
        format!(
            "postgres://{login}@/{database}?host={socket},db.example&hostaddr=,127.0.0.1&port={port}"
        ),
    ] {
        check(&url, Connects).await;
    }
}

#[apply(on_postgres)]
async fn each_parameter_is_honoured_or_refused_by_name(place: &Place) {
    let harmless = "connect_timeout=-1&keepalives=1&keepalives_idle=9&keepalives_interval=9\
        &keepalives_count=3&tcp_user_timeout=9000&client_encoding=LATIN1&gssencmode=disable\
        &krbsrvname=x&gsslib=gssapi&sslcompression=0&requirepeer=nobody&sslcrl=unused\
        &target_session_attrs=read-write&channel_binding=disable";
    for (query, expected) in [
        (harmless, Connects),
        ("ssl=true", Refused("TLS")),
        ("requiressl=1", Refused("TLS")),
        ("channel_binding=require", Refused("channel binding")),
        ("options=-cwork_mem%3Dmuch", Refused("work_mem")),
        ("colour=red", Bad("`colour`")),
        ("sslmode", Bad("`name=value`")),
        ("sslmode=maybe", Bad("`sslmode`")),
        ("sslmode=verify-ca", Bad("`sslrootcert`")),
        ("sslnegotiation=direct", Bad("`sslnegotiation=direct`")),
        ("ssl_max_protocol_version=TLSv1.1", Bad("`ssl_max_protocol_version`")),
        ("connect_timeout=soon", Bad("`connect_timeout`")),
        ("keepalives_count=few", Bad("`keepalives_count`")),
        ("port=none", Bad("`port`")),
        ("port=1,2", Bad("`port`")),
        ("hostaddr=nowhere", Bad("`hostaddr`")),
        ("hostaddr=127.0.0.1,127.0.0.1", Bad("`hostaddr`")),
        ("user=a%00", Bad("`user`")),
        ("service=unheard-of", Bad("`service`")),
        ("gssencmode=require", RefusedHereOnly("`gssencmode`")),
        ("require_auth=scram-sha-256", RefusedHereOnly("`require_auth`")),
        ("sslcertmode=require", RefusedHereOnly("`sslcertmode`")),
        ("sslpassword=s3cr3t", RefusedHereOnly("`sslpassword`")),
        ("replication=database", RefusedHereOnly("`replication`")),
        ("min_protocol_version=3.2", RefusedHereOnly("`min_protocol_version`")),
        ("oauth_client_secret=s3cr3t", RefusedHereOnly("`oauth_client_secret`")),
    ] {
        check(&format!("{}?{query}", place.url), expected).await;
    }
    let socket = Server::shared().unwrap().folder.display();
    let peer = format!("{}?host={socket}&requirepeer=postgres", place.url);
    check(&peer, RefusedHereOnly("`requirepeer`")).await;

    // An empty value sets nothing, whatever its name.
    let url = format!("{}?fallback_application_name=spare&sslmode=&colour=", place.url);
    let _store = bank().open(&url).await.unwrap();
    let named = "SELECT count(*) > 0 FROM pg_stat_activity WHERE application_name = 'spare'";
    assert_eq!(place.sql(named), "t");
}

#[apply(on_postgres)]
async fn no_error_shows_a_password_or_a_piece_of_one(place: &Place) {
    let url = &place.url;
    check(&url.replace(PASSWORD, "s3cr3t-wrong"), Refused("password authentication failed")).await;
    check(&url.replace(&format!(":{PASSWORD}"), ""), Refused("password missing")).await;
    check(&format!("{url}x"), Refused("does not exist")).await;
    for url in [
        url.replace(PASSWORD, "a/s3cr3t"),
        url.replace(PASSWORD, "1/a?s3cr3t=b"),
        format!("{url}?password=a&s3cr3t=b"),
    ] {
        check(&url, RefusedHereOnly("percent-encoded")).await;
    }
}

#[apply(on_postgres)]
async fn each_variable_is_honoured_or_refused_by_name(place: &Place) {
    let (port, database) = (port(), &*place.database);
    let socket = Server::shared().unwrap().folder.to_str().unwrap();
    let login = [("PGUSER", "app"), ("PGPASSWORD", PASSWORD), ("PGDATABASE", database)];
    for host in ["PGHOST", "PGHOSTADDR"] {
        let variables = [&login[..], &[(host, "127.0.0.1")]].concat();
        check_with(&format!("postgres://:{port}"), &variables, Connects).await;
    }
    let variables = [&login[..], &[("PGPORT", &port)]].concat();
    check_with(&format!("postgres://?host={socket}"), &variables, Connects).await;

    for (variable, value, expected) in [
        ("PGPASSWORD", "the URL's comes first", Connects),
        ("PGSSLMODE", "require", Refused("TLS")),
        ("PGOPTIONS", "-cwork_mem=much", Refused("work_mem")),
        ("PGCONNECT_TIMEOUT", "soon", Bad("PGCONNECT_TIMEOUT")),
        ("PGSERVICE", "unheard-of", Bad("PGSERVICE")),
        ("PGGSSENCMODE", "require", RefusedHereOnly("PGGSSENCMODE")),
        ("PGREQUIREAUTH", "scram-sha-256", RefusedHereOnly("PGREQUIREAUTH")),
        ("PGSSLCERTMODE", "require", RefusedHereOnly("PGSSLCERTMODE")),
    ] {
        check_with(&place.url, &[(variable, value)], expected).await;
    }
}

#[apply(on_postgres)]
async fn a_service_comes_after_the_url_and_before_the_variables(place: &Place) {
    let services = format!(
        "# A comment\n[strict]\nsslmode=require\n\n\
         [bank]\n  user=app\npassword={PASSWORD}\ndbname=wrong\n\
         [broken]\ns3cr3t"
    );
    let file = write(place, "pg_service.conf", &services);
    let url =
        |service| format!("postgres://127.0.0.1:{}/{}?service={service}", port(), place.database);
    let (named, wrong) = (("PGSERVICEFILE", &*file), ("PGPASSWORD", "wrong"));
    let system = ("PGSYSCONFDIR", place.folder.path().to_str().unwrap());
    check_with(&url("bank"), &[named, wrong], Connects).await;
    check_with(&url("bank"), &[system], Connects).await;
    check_with(&url("broken"), &[named], Bad("line 10")).await;
    check_with(&place.url, &[named, ("PGSERVICE", "strict")], Refused("TLS")).await;
}

#[apply(on_postgres)]
async fn the_password_file_is_searched_for_each_host(place: &Place) {
    let ((_closed, first), port, database) = (closed_port(), port(), &place.database);
    let url = behind(first, &place.url.replace(&format!(":{PASSWORD}"), ""));
    let escaped = PASSWORD.replace('-', "\\-");
    for (lines, expected) in [
        (format!("*:{first}:*:*:wrong\n127.0.0.1:{port}:{database}:app:{PASSWORD}"), Connects),
        (format!("#*:*:*:*:wrong\r\n\\*:*:*:*:wrong\r\n*:*:*:*:{escaped}:more\r\n"), Connects),
        (format!("*:*:*:app:wrong\n*:*:*:app:{PASSWORD}"), Refused("authentication failed")),
        (format!("*:{first}:*:*:{PASSWORD}\n*:*:*:other:{PASSWORD}"), Refused("password missing")),
    ] {
        check(&format!("{url}?passfile={}", write(place, "passwords", &lines)), expected).await;
    }
    write(place, ".pgpass", &format!("*:*:*:app:{PASSWORD}"));
    check_with(&url, &[("HOME", place.folder.path().to_str().unwrap())], Connects).await;
}

#[apply(on_postgres)]
async fn a_first_host_that_says_nothing_leaves_time_for_the_second(place: &Place) {
    let (_silent, first) = silent_port().await;
    let url = behind(first, &place.url);
    let open = async |timeout, query| bank().timeout(timeout).open(&format!("{url}?{query}")).await;
    // The first has the limit of its URL. The others have a share of the store's timeout.
    let (short, none, long) = ("connect_timeout=1", "", "connect_timeout=60");
    tokio::try_join!(open(DAY, short), open(10 * SECOND, none), open(10 * SECOND, long)).unwrap();
}

#[apply(on_postgres)]
async fn a_first_host_that_is_only_slow_is_not_given_up(place: &Place) {
    let ((slow, first), (second_host, second)) = (silent_port().await, silent_port().await);
    let url = behind(first, &place.url.replace(&port(), &second.to_string()));
    let relay = async {
        let _tried = second_host.accept().await.unwrap();
        loop {
            let (mut client, _) = slow.accept().await.unwrap();
            let server = tokio::net::TcpStream::connect(format!("127.0.0.1:{}", port()));
            let mut server = server.await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    };
    tokio::select! {
        opened = bank().open(&url) => drop(opened.unwrap()),
        () = relay => {}
    }
}

#[apply(on_postgres)]
async fn hosts_are_tried_in_order_unless_the_url_asks_for_a_random_one(place: &Place) {
    let (first_host, first) = silent_port().await;
    let visits = Arc::new(AtomicUsize::new(0));
    let counter = visits.clone();
    tokio::spawn(async move {
        while let Ok(_hung_up) = first_host.accept().await {
            counter.fetch_add(1, SeqCst);
        }
    });
    // A wrong password, so that each open makes one pass.
    let url = behind(first, &place.url.replace(PASSWORD, "wrong"));
    let passes_over_first = async |query| {
        let report = open(&format!("{url}?{query}")).await;
        !report.contains(&format!("at 127.0.0.1 port {first}"))
    };
    assert!(!passes_over_first("load_balance_hosts=disable").await);
    while !passes_over_first("load_balance_hosts=random").await {}
    assert!(visits.load(SeqCst) >= 2, "every host is still tried");
}

#[apply(on_postgres)]
async fn an_error_has_the_kind_that_says_what_to_do_and_the_drivers_as_its_source(place: &Place) {
    let (_closed, closed) = closed_port();
    let fail = async |url: &str| {
        let error = bank().timeout(DAY).open(url).await.unwrap_err();
        assert!(error.source().unwrap().is::<tokio_postgres::Error>(), "{error}");
        error
    };
    let error = fail(&place.url.replace(&port(), &closed.to_string())).await;
    assert!(error.is_outage() && error.to_string().contains("refused"), "{error}");

    let error = fail(&behind(closed, &place.url.replace(PASSWORD, "wrong"))).await;
    assert_eq!(
        (error.store_kind(), error.sql_state()),
        (Some(StoreErrorKind::Setup), Some("28P01"))
    );
    assert!(error.to_string().contains(&format!("port {closed}: ")), "{error}");

    place.open().await.close().await.unwrap();
    place.sql(&format!("ALTER DATABASE {} SET default_transaction_read_only = on", place.database));
    let error = fail(&format!("{}?target_session_attrs=any", place.url)).await;
    assert!(error.is_outage() && error.to_string().contains("does not allow writes"), "{error}");
}

#[tokio::test]
async fn a_server_that_never_answers_is_given_up_after_the_timeout() {
    let (_silent, port) = silent_port().await;
    let url = format!("postgres://app@127.0.0.1:{port}/db");
    let error = bank().timeout(100 * MS).open(&url).await.unwrap_err();
    assert!(error.is_outage() && error.to_string().contains("timeout"), "{error}");
}

#[tokio::test]
async fn a_poolers_refusal_is_told_from_its_outage_by_its_words() {
    for (words, kind) in [
        ("SASL authentication failed", StoreErrorKind::Setup),
        ("no more connections allowed (max_client_conn)", StoreErrorKind::Unavailable),
    ] {
        let (pooler, port) = silent_port().await;
        let refuse = async {
            let (mut client, _) = pooler.accept().await.unwrap();
            let mut startup = vec![0; client.read_u32().await.unwrap() as usize - 4];
            client.read_exact(&mut startup).await.unwrap();
            let fields = format!("SFATAL\0C08P01\0M{words}\0\0");
            let length = (fields.len() as u32 + 4).to_be_bytes();
            client.write_all(&[b"E", &length[..], fields.as_bytes()].concat()).await.unwrap();
        };
        let url = format!("postgres://app@127.0.0.1:{port}/db?sslmode=disable");
        let (opened, ()) = tokio::join!(bank().open(&url), refuse);
        assert_eq!(opened.unwrap_err().store_kind(), Some(kind), "{words}");
    }
}
