//! The real command `transactors`, beside a live `ledger`.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::support::programs::{FOLDER, Ledger, program};
use crate::support::*;

pub struct Run {
    status: Option<i32>,
    output: String,
    errors: String,
}

impl Run {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{}", self.errors);
        self.output
    }

    #[track_caller]
    fn lines(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    #[track_caller]
    fn fails(self, cause: &str) {
        assert!(
            self.status == Some(1) && self.errors.contains(cause),
            "{:?} {}",
            self.status,
            self.errors
        );
    }
}

/// Also checks what every run must keep to.
async fn finish(mut command: Command, input: &[u8]) -> Run {
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It need not read its input.
    let _ = child.stdin.take().unwrap().write_all(input).await;
    let ended = child.wait_with_output().await.unwrap();
    let [output, errors] =
        [ended.stdout, ended.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    for text in [&output, &errors] {
        let is_raw = |character: char| character.is_control() && character != '\n';
        assert!(!text.contains(is_raw) && !text.contains(PASSWORD), "{text:?}");
    }
    Run { status: ended.status.code(), output, errors }
}

async fn run_with(url: &str, arguments: &[&str], input: &[u8]) -> Run {
    let mut command = program(&FOLDER.join("transactors"));
    command.env("TRANSACTORS_STORE", url).args(arguments);
    finish(command, input).await
}

/// `words` are parted at spaces.
pub async fn command(place: &Place, words: &str) -> Run {
    run_with(&place.url, &Vec::from_iter(words.split(' ')), b"").await
}

async fn put(place: &Place, key: &str, json: impl AsRef<[u8]>) -> Run {
    run_with(&place.url, &["put", "account", key], json.as_ref()).await
}

async fn status(place: &Place) -> Value {
    command(place, "status --json").await.lines().remove(0)
}

/// In a shell, where the command is `$0`.
fn shell(place: &Place, script: &str) -> Command {
    let mut shell = program("bash".as_ref());
    shell.env("TRANSACTORS_STORE", &place.url).args(["-o", "pipefail", "-c", script]);
    shell.arg(FOLDER.join("transactors"));
    shell
}

#[apply(on_lasting_stores)]
async fn status_shows_mail_behind_a_damaged_state_and_put_mends_it_with_no_restart(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    ledger.give("ann", 500).await;
    ledger.give("bob", 70).await;
    ledger.get("accounts").await;
    ledger.stop("TERM").await;
    place.sql(r#"UPDATE transactors_states SET state = '{"balance":"many"}' WHERE key = 'ann'"#);

    let ledger = Ledger::start(&place.url, &[]).await;
    let mut tops = ledger.listen().await;
    assert_eq!(tops.next().await.unwrap()[0], json!({ "account": "ann", "balance": 500 }));
    for _ in 0..3 {
        assert_eq!(
            command(place, r#"send account ann deposit {"amount":1}"#).await.ok(),
            "Applied.\n"
        );
    }
    eventually(|| async { status(place).await["recipients"][0]["error"].is_string() }).await;
    let seen = status(place).await;
    let (backlog, stuck) = (&seen["backlogs"][0], &seen["recipients"][0]);
    assert_eq!(
        [&backlog["kind"], &backlog["size"], &stuck["key"]],
        [&json!("mail"), &json!(3), &json!("ann")]
    );
    assert_eq!(seen["types"], json!([{ "type": "account", "transactors": 2 }]));
    assert_eq!(seen["indexes"][0]["stage"], "built");
    assert!(command(place, "status").await.ok().contains("its state cannot be decoded"));
    assert_eq!(command(place, "mail --type account --key ann --json").await.lines().len(), 3);
    assert_eq!(command(place, "get account ann").await.ok(), "{\"balance\":\"many\"}\n");

    let mended = "\u{feff}{\r\n  \"balance\": 10,\r\n  \"promises\": 0\r\n}\r\n";
    assert_eq!(put(place, "ann", mended).await.ok(), "Applied.\n");
    let right = json!([{ "account": "bob", "balance": 70 }, { "account": "ann", "balance": 13 }]);
    while tops.next().await.unwrap() != right {}
    assert_eq!(ledger.get("accounts").await.1["accounts"], right);
    assert!(command(place, "status").await.ok().ends_with("Nothing is waiting.\n"));
}

#[apply(on_lasting_stores)]
async fn a_request_made_while_no_process_runs_is_applied_once_at_the_next_start(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    ledger.give("ann", 1).await;
    ledger.stop("TERM").await;
    let send = command(place, r#"--json send account ann deposit {"amount":5} --wait 0"#);
    assert_eq!(send.await.lines(), [json!({ "outcome": "waiting" })]);
    assert_eq!(status(place).await["backlogs"][0]["kind"], "requests");
    for _ in 0..2 {
        let count = if place.kind == Kind::Postgres { 3 } else { 1 };
        let ledgers = join_all((0..count).map(|_| Ledger::start(&place.url, &[]))).await;
        // Requests are answered in order, so the first has been by now.
        command(place, r#"send account ann deposit {"amount":0}"#).await.ok();
        eventually(|| async { place.count("mail") == 0 }).await;
        assert_eq!(ledgers[0].audit().await, json!([6, 0]));
        join_all(ledgers.into_iter().map(|ledger| ledger.stop("KILL"))).await;
    }
}

#[apply(on_lasting_stores)]
async fn a_bad_request_is_refused_with_its_cause_and_changes_nothing(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    // The store has nothing of the type yet, so the service has to vouch for it.
    command(place, r#"send account ann deposit {"amount":5}"#).await.ok();
    eventually(|| async { ledger.audit().await == json!([5, 0]) }).await;
    for (json, cause) in [
        (&b"{\n\"balance\": 1,\n}"[..], "line 3"),
        (b"{\"promises\": 0,\n\"balance\": -1}", "line 2"),
        (br#"{"balance": 1}"#, "promises"),
        (br#"{"balance": 1, "promises": 0, "promisses": 2}"#, "promisses"),
        (b"{\n\"\xe9\": 1}", "line 2 is not UTF-8"),
        (b" \n", "empty"),
    ] {
        put(place, "ann", json).await.fails(cause);
    }
    put(place, "anne", "{}").await.fails("--create");
    for (words, cause) in [
        ("send account ann deposlt", "no such `#[mail]` method"),
        (r#"send account ann deposit {"amount":"5"}"#, "amount"),
        ("send account ann deposit 5", "JSON object"),
        ("send acount ann deposit", r#"no type "acount". It has "account""#),
        ("get acount ann", "no type"),
        ("keys acount", "no type"),
        ("mail --type acount", "no type"),
        ("get account anne", "anne"),
        ("remove account anne", "anne"),
        ("cancel account ann late", "no timer"),
        ("resend 404", "no dead letter 404"),
        ("discard --all", "--yes"),
        ("discard", "required"),
        ("stauts", "status"),
    ] {
        command(place, words).await.fails(cause);
    }
    assert_eq!(
        (ledger.audit().await, &status(place).await["backlogs"]),
        (json!([5, 0]), &json!([]))
    );
}

#[apply(on_lasting_stores)]
async fn timers_and_transactors_are_listed_and_removed(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    for (account, after_ms) in [("bob", 7_200_000), ("ann", 3_600_000)] {
        ledger
            .post("deposit", None, json!({ "account": account, "amount": 9, "after_ms": after_ms }))
            .await;
    }
    let keys = async |words| {
        Vec::from_iter(command(place, words).await.lines().iter().map(|row| row["key"].clone()))
    };
    assert_eq!(keys("timers --json").await, ["ann", "bob"]);
    assert_eq!(keys("timers --json --type account --key bob").await, ["bob"]);
    assert!(keys("timers --json --overdue").await.is_empty());
    assert!(command(place, "timers --limit 1").await.ok().contains("in 59m"));

    command(place, "cancel account ann 1").await.ok();
    command(place, "remove account bob").await.ok();
    let utf_16 = "\u{feff}{\"balance\":4,\"promises\":0}".encode_utf16().flat_map(u16::to_le_bytes);
    run_with(&place.url, &["put", "account", "-1", "--create"], &Vec::from_iter(utf_16)).await.ok();
    assert_eq!(keys("keys account --json").await, ["-1", "ann"]);
    assert_eq!(
        (place.count("timers"), ledger.post("audit", None, json!(["-1"])).await.1),
        (0, json!([4]))
    );
}

/// Has `count` deposits to `key` fail.
pub async fn overflow(place: &Place, ledger: &Ledger, key: &str, count: usize) {
    ledger.give(key, u64::MAX).await;
    let before = place.count("dead_letters");
    for _ in 0..count {
        run_with(&place.url, &["send", "account", key, "deposit", r#"{"amount":1}"#], b"")
            .await
            .ok();
    }
    eventually(|| async { place.count("dead_letters") == before + count }).await;
}

#[apply(on_lasting_stores)]
async fn dead_letters_are_listed_resent_and_discarded_and_their_text_is_escaped(place: &Place) {
    let (ledger, key) = (Ledger::start(&place.url, &[]).await, "\x1b[2J\u{9b}\n\u{202e}é");
    overflow(place, &ledger, key, 3).await;
    let dead = command(place, "dead --json --error past").await.lines();
    assert!(
        dead.len() == 3 && dead[0]["key"] == key && dead[0]["arguments"] == json!({ "amount": 1 })
    );
    assert!(command(place, "dead --method withdraw").await.ok().is_empty());
    assert_eq!(command(place, "keys account").await.ok(), "\\u{1b}[2J\\u{9b}\\n\\u{202e}é\n");
    assert_eq!(command(place, "dead").await.ok().lines().count(), 1 + 3);
    assert_eq!(status(place).await["errors"][0]["count"], 3);

    command(place, &format!("discard {} 404", dead[0]["id"])).await.fails("404");
    command(place, &format!("discard {}", dead[0]["id"])).await.ok();
    put(place, key, r#"{"balance":0,"promises":0}"#).await.ok();
    command(place, "resend --all").await.ok();
    eventually(|| async { ledger.post("audit", None, json!([key])).await.1 == json!([2]) }).await;
    overflow(place, &ledger, "bob", 1).await;
    command(place, "discard --all --yes").await.ok();
    assert_eq!(place.count("dead_letters"), 0);
}

#[apply(on_sqlite)]
async fn on_a_terminal_it_has_colour_and_asks_before_it_discards_all(place: &Place) {
    if !Command::new("script").arg("--version").output().await.is_ok_and(|run| run.status.success())
    {
        return eprintln!(
            "Left out: the command on a terminal, since `script` is not that of util-linux."
        );
    }
    let ledger = Ledger::start(&place.url, &[]).await;
    overflow(place, &ledger, "ann", 1).await;
    let on_terminal = async |words: &str, answer: &str| {
        let mut shell =
            shell(place, &format!(r#"echo {answer} | script -qec "'$0' {words}" /dev/null"#));
        let ended = shell.env("TERM", "xterm").env_remove("NO_COLOR").output().await.unwrap();
        (ended.status.success(), String::from_utf8(ended.stdout).unwrap())
    };
    assert!(on_terminal("status", "").await.1.contains("\x1b[1m"));
    for (answer, left) in [("n", 1), ("y", 0)] {
        let (has_succeeded, screen) = on_terminal("discard --all", answer).await;
        assert!(
            screen.contains("Delete all 1 dead letters") && has_succeeded == (left == 0),
            "{screen}"
        );
        assert_eq!(place.count("dead_letters"), left);
    }
}

#[apply(on_lasting_stores)]
async fn it_neither_makes_nor_migrates_a_store(place: &Place) {
    let is_sqlite = place.kind == Kind::Sqlite;
    command(place, "status").await.fails(if is_sqlite { "store.db" } else { "no store" });
    assert_eq!(std::fs::read_dir(&place.folder).unwrap().count(), 0);
    place.load_kept_store(1);
    command(place, "status").await.fails("format version 1");
    assert_eq!(place.sql("SELECT format FROM transactors_store"), "1");
}

#[apply(on_postgres)]
async fn no_mistake_shows_a_password(place: &Place) {
    place.open().await.get::<Account>(0).deposit(1).await.unwrap();
    let (url, wrong) = (&*place.url, place.url.replace("/db", "/none"));
    let in_query = format!("postgres://app@127.0.0.1/db?password={PASSWORD}");
    for arguments in
        [&[url][..], &["status", url], &["keys", url], &["keys", &in_query], &["copy", url]]
    {
        run_with(url, arguments, b"").await.fails("error");
    }
    run_with(&wrong, &["status"], b"").await.fails("does not exist");
    assert!(command(place, "--help").await.ok().contains("Examples:"));
}

#[apply(on_lasting_stores)]
async fn a_large_store_is_counted_listed_and_copied_while_its_service_goes_on(place: &Place) {
    let (ledger, count) = (Ledger::start(&place.url, &[]).await, quick_or_long(20_000, 1_000_000));
    let ids = format!(
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {count})"
    );
    place.sql(&format!(
        "{ids} INSERT INTO transactors_states SELECT 'old', id, 1, '{{}}' FROM ids; \
         {ids} INSERT INTO transactors_mail (type, key, id, method, arguments) SELECT 'old', id % 7, -id, 'm', '{{}}' FROM ids"
    ));
    let target = Place::new(Kind::Sqlite).unwrap();
    let operate = async {
        let seen = status(place).await;
        assert_eq!([&seen["types"][1]["transactors"], &seen["backlogs"][0]["size"]], [count; 2]);
        for words in ["keys old", "mail", "mail --json --type old --key 5"] {
            let run = finish(shell(place, &format!(r#""$0" {words} | head -3"#)), b"").await;
            assert!(run.errors.is_empty() && run.ok().lines().count() == 3);
        }
        assert_eq!(command(place, "keys old").await.ok().lines().count(), count);
        assert!(command(place, &format!("copy {}", target.url)).await.ok().starts_with("Copied"));
    };
    ledger.give("ann", 1).await;
    let serve = async {
        loop {
            ledger.give("ann", 1).await;
        }
    };
    tokio::select! {
        () = serve => {}
        () = operate => assert_eq!(target.count("mail"), count),
    }
}
