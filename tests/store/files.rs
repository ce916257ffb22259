//! The SQLite file: what is refused, and that format 1 goes on opening.

use std::fs;
use std::path::Path;

use crate::copies::assert_filled;
use crate::support::*;

fn listing(folder: &Path) -> Vec<(std::ffi::OsString, Vec<u8>)> {
    let files = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let mut files: Vec<_> =
        files.map(|file| (file.file_name(), fs::read(file.path()).unwrap())).collect();
    files.sort();
    files
}

async fn assert_refused_unchanged(place: &Place, why: &str) {
    let before = listing(place.folder.path());
    assert_fails!(bank().open(&place.url).await, Error::Store(_), why);
    assert!(listing(place.folder.path()) == before);
}

#[apply(on_sqlite)]
async fn what_is_not_a_store_is_refused_and_left_unchanged(place: &Place) {
    let file = place.folder.path().join("store.db");
    for bytes in
        [&b"x"[..], b"name,balance\nann,5\n", &[0xff; 5000], b"SQLite format 3\0 and no more"]
    {
        fs::write(&file, bytes).unwrap();
        assert_refused_unchanged(place, "not a store").await;
    }
    for mode in ["DELETE", "WAL"] {
        fs::remove_file(&file).unwrap();
        place.sql(&format!("PRAGMA journal_mode = {mode}; CREATE TABLE transactors_mail (text)"));
        assert_refused_unchanged(place, "not a store").await;
    }
}

#[apply(on_sqlite)]
async fn a_store_may_be_made_in_the_database_of_the_application(place: &Place) {
    place.sql(
        "PRAGMA user_version = 9; CREATE TABLE users (name); INSERT INTO users VALUES ('ann')",
    );
    let store = place.open().await;
    store.get::<Account>(0).deposit(1).await.unwrap();
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [1]);
    let own = ["SELECT name FROM users", "SELECT * FROM pragma_user_version"];
    assert_eq!(own.map(|sql| place.sql(sql)), ["ann", "9"]);
}

#[apply(on_lasting_stores)]
async fn a_newer_store_is_refused(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql("UPDATE transactors_store SET format = 3");
    assert_refused_unchanged(place, "newer store, of format version 3").await;
}

#[apply(on_sqlite)]
async fn a_path_that_cannot_be_opened_is_named(place: &Place) {
    let folder = place.folder.path().display();
    for path in [format!("{folder}"), format!("{folder}/missing/store.db")] {
        assert_fails!(bank().open(&format!("sqlite:{path}")).await, Error::Store(_), &path);
    }
}

#[apply(on_sqlite)]
async fn a_store_that_is_open_is_refused_under_any_name_until_it_is_closed(place: &Place) {
    let (store, link) = (place.open().await, place.folder.path().join("link.db"));
    std::os::unix::fs::symlink(place.folder.path().join("store.db"), &link).unwrap();
    for url in [place.url.clone(), format!("sqlite://{}", link.display())] {
        assert_fails!(bank().open(&url).await, Error::Store(_), "already open");
    }
    store.get::<Account>(0).deposit(1).await.unwrap();
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [1]);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Friend(Vec<FriendRef>);

#[transactor(stored = "friend")]
impl Friend {
    pub fn meet(&mut self, cx: &Context<Self>, other: FriendRef) -> usize {
        self.0.extend([cx.me().clone(), other]);
        self.0.len()
    }
}

#[apply(on_sqlite)]
async fn dropping_the_last_handle_frees_the_file_although_states_hold_handles(place: &Place) {
    for count in [2, 4] {
        let ann = place.open_with(Store::builder().with::<Friend>()).await.get::<Friend>("ann");
        assert_eq!(ann.meet(ann.clone()).await.unwrap(), count);
    }
}

// Never write that file again: every release must open it as it is.
#[apply(on_sqlite)]
async fn a_store_of_format_1_opens_whole(place: &Place) {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/format-1.sqlite");
    fs::copy(kept, place.folder.path().join("store.db")).unwrap();
    assert_filled(&place.open().await).await;
}

#[apply(on_sqlite)]
async fn parameters_as_sqlx_has_them_name_the_same_store_or_are_refused(place: &Place) {
    let url = |parameters: &str| format!("{}?{parameters}", place.url);
    assert_fails!(bank().open(&url("mode=rw")).await, Error::Store(_), "cannot open");
    for (url, count) in [url("mode=rwc"), place.url.clone(), url("mode=rw")].iter().zip(1..) {
        let store = bank().open(url).await.unwrap();
        assert_eq!(store.get::<Account>(0).deposit(1).await.unwrap(), count);
        store.close().await.unwrap();
    }
    for parameter in ["mode=ro", "mode=memory", "cache=shared"] {
        assert_fails!(
            bank().open(&url(&format!("mode=rwc&{parameter}"))).await,
            Error::Misuse(_),
            parameter
        );
    }
    assert_fails!(
        bank().open(&place.url.replacen(':', ":file:", 1)).await,
        Error::Misuse(_),
        "file:"
    );
    assert_eq!(listing(place.folder.path()).len(), 2);

    // An earlier release made its store under the whole name.
    let folder = place.folder.path();
    fs::rename(folder.join("store.db"), folder.join("store.db?mode=rwc")).unwrap();
    assert_eq!(balances(&bank().open(&url("mode=rwc")).await.unwrap()).await, [3]);
}

#[apply(on_sqlite)]
async fn the_log_shrinks_once_an_outside_reader_has_left(place: &Place) {
    let store = place.open().await;
    let log = || fs::metadata(place.folder.path().join("store.db-wal")).unwrap().len() >> 20;
    let (outbox, item) = (store.outbox::<String>("padding"), "x".repeat(1 << 20));
    for goes_on_writing in [false, true] {
        let reader = rusqlite::Connection::open(place.folder.path().join("store.db")).unwrap();
        reader
            .execute_batch("BEGIN; CREATE TEMP TABLE seen AS SELECT * FROM transactors_store")
            .unwrap();
        while log() < 12 {
            outbox.push(item.clone()).await.unwrap();
        }
        drop(reader);
        eventually(|| async {
            if goes_on_writing {
                store.get::<Account>(0).deposit(1).await.unwrap();
            }
            log() <= 8
        })
        .await;
    }
}
