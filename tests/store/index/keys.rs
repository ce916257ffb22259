//! The kinds of keys, their limits, and cursors.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use transactors::index::{Cursor, Entry, Query};

use super::item::*;

#[derive(Clone, Serialize, Deserialize)]
struct Event {
    owner: AccountRef,
    time: SystemTime,
    note: Option<String>,
    bytes: Vec<u8>,
    #[serde(skip)]
    scratch: u8,
}

#[transactor(stored = "event", must_exist)]
impl Event {
    #[index]
    fn by_owner(&self) -> AccountRef {
        self.owner.clone()
    }

    #[index]
    fn by_all(&self) -> (Option<String>, AccountRef, SystemTime, bool, u128, Option<i8>) {
        (self.note.clone(), self.owner.clone(), self.time, true, u128::MAX, None)
    }

    #[index]
    fn by_bytes(&self) -> Vec<u8> {
        self.bytes.clone()
    }

    #[index(many, unique)]
    fn by_byte(&self) -> impl Iterator<Item = u8> {
        self.bytes.iter().copied().filter(|_| self.note.is_some())
    }

    #[index(many)]
    fn by_scratch(&self) -> BTreeSet<u8> {
        [self.scratch].into()
    }

    #[cfg(false)]
    #[index]
    fn by_nothing(&self) -> Missing {}
}

fn events() -> StoreBuilder {
    bank().with::<Event>()
}

fn event(store: &Store, owner: &str, note: Option<&str>, bytes: &[u8]) -> Event {
    let (owner, time, note) = (store.get::<Account>(owner), UNIX_EPOCH + DAY, note.map(Into::into));
    Event { owner, time, note, bytes: bytes.into(), scratch: 9 }
}

#[apply(on_every_store)]
async fn every_kind_of_key_reads_back_and_can_be_asked_for(place: &Place) {
    let store = &open_ready(place, events()).await;
    let (ann, bob) =
        (event(store, "ann", Some("hi"), b"\0\xff\0"), event(store, "bob", None, b"\0"));
    store.insert(1, ann.clone()).await.unwrap();
    store.insert(2, bob.clone()).await.unwrap();
    assert_eq!(keys(EventRef::by_all(store)).await.unwrap(), [bob.by_all(), ann.by_all()]);
    let owned = EventRef::by_owner(store).matching(&ann.owner).first().await.unwrap().unwrap();
    assert_eq!((owned.key.deposit(1).await.unwrap(), owned.handle.key()), (1, "1"));
    let counts = [
        EventRef::by_all(store).matching((Some("hi"), &ann.owner)).count().boxed(),
        EventRef::by_all(store).matching((None::<&str>,)).count().boxed(),
        EventRef::by_all(store).matching(ann.by_all()).count().boxed(),
        EventRef::by_all(store).range((Some("hi"), &ann.owner, UNIX_EPOCH)..).count().boxed(),
        EventRef::by_bytes(store).matching(b"\0").count().boxed(),
        EventRef::by_byte(store).range(1..).count().boxed(),
    ];
    assert_eq!(try_join_all(counts).await.unwrap(), [1; 6]);
    let taken = store.insert(3, event(store, "cy", Some(""), b"\xff")).await;
    assert_kind(taken, StoreErrorKind::Duplicate, &["by_byte", "255"]);
    assert_eq!(keys(EventRef::by_scratch(store)).await.unwrap(), [0, 0], "as a load would find it");
}

#[apply(on_every_store)]
async fn the_longest_keys_fit_beside_the_longest_keys_of_transactors(place: &Place) {
    let (store, mut random) = (&open_ready(place, events()).await, fastrand::Rng::with_seed(1));
    for zeros in 0..=10 {
        let byte = |_| if random.u8(..10) < zeros { 0 } else { random.u8(1..) };
        let bytes = Vec::from_iter((0..1024).map(byte));
        let key = String::from_iter((0..1024).map(|_| random.char('\x02'..='\x7f')));
        store.insert(&key, event(store, "ann", None, &bytes)).await.unwrap();
        let found = EventRef::by_bytes(store).matching(&bytes).first().await.unwrap().unwrap();
        assert_eq!(found.handle.key(), key);
        assert_eq!(found.cursor().to_string().parse::<Cursor>().unwrap(), found.cursor());
    }
}

#[apply(on_every_store)]
async fn a_key_past_its_limit_or_a_method_that_panics_fails_that_call_alone(place: &Place) {
    let (store, long) = (&open_ready(place, items()).await, "x".repeat(1025));
    let block = atomic(|| async {
        put(store, "a", ranked(1)).await?;
        assert_fails!(
            put(store, "a", coded(&long)).await,
            Error::Misuse(_),
            "by_code",
            "1025 bytes"
        );
        let panics = Item { label: "panic".into(), ..ranked(2) };
        assert_fails!(
            put(store, "a", panics).await,
            Error::Panicked(_),
            "by_rank",
            "no rank for this"
        );
        assert_fails!(
            ItemRef::by_tag(store).matching(&long).count().await,
            Error::Misuse(_),
            "1 KiB"
        );
        assert_fails!(
            store.all::<Item>().starting_with(&long).count().await,
            Error::Misuse(_),
            "1 KiB"
        );
        put(store, "b", coded(&long[1..])).await
    });
    block.await.unwrap();
    assert_eq!(keys(ItemRef::by_rank(store)).await.unwrap(), [0, 1]);
    assert_indexes_are_right(store).await;
}

#[apply(on_every_store)]
async fn a_cursor_outlives_its_entry_and_serves_only_its_own_index(place: &Place) {
    let store = open_ready(place, items().with::<Account>()).await;
    fill(&store, 1..=5).await;
    let text =
        ItemRef::by_rank(&store).matching(3).first().await.unwrap().unwrap().cursor().to_string();
    assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    store.remove::<Item>(3).await.unwrap();
    let store = &place.reopen(store, items().with::<Account>()).await;
    let (cursor, ranks) = (&text.parse().unwrap(), || ItemRef::by_rank(store));
    assert_eq!(keys(ranks().after(cursor)).await.unwrap(), [4, 5]);
    assert_eq!(keys(ranks().after(cursor).rev()).await.unwrap(), [2, 1]);
    assert_eq!(keys(ranks().range(5..).after(cursor)).await.unwrap(), [5]);

    assert_fails!(
        ItemRef::by_label(store).after(cursor).first().await,
        Error::Misuse(_),
        "by_label"
    );
    let of_items = store.all::<Item>().first().await.unwrap().unwrap().cursor();
    assert_fails!(
        store.all::<Account>().after(&of_items).count().await,
        Error::Misuse(_),
        "cursor"
    );
    let changed = text.replacen("21", "22", 1);
    for bad in
        ["", "0", "zz", "é", &text[2..], &text[..text.len() - 2], &changed, &"0".repeat(1 << 20)]
    {
        assert_fails!(bad.parse::<Cursor>(), Error::Misuse(_), "cursor");
    }
}

#[apply(on_every_store)]
async fn misuse_is_named(place: &Place) {
    let store = &place.open_with(items()).await;
    assert_fails!(atomic(|| store.ready()).await, Error::Misuse(_), "Store::ready");
    let streamed = atomic(|| async { store.all::<Item>().stream().try_next().await });
    assert_fails!(streamed.await, Error::Misuse(_), "Query::stream");
    assert_fails!(EventRef::by_bytes(store).count().await, Error::Misuse(_), ".with::<");
    let dropping = bank().drop_index::<Item>("by_rank").open("memory:");
    assert_fails!(dropping.await, Error::Misuse(_), "drop_index");
    store.clone().close().await.unwrap();
    assert_fails!(ItemRef::by_rank(store).count().await, Error::Closed);
    assert_fails!(store.ready().await, Error::Closed);
}

/// It only has to compile.
fn _bounds(query: Query<Event, u8>, entry: Entry<Event, u8>, store: &Store) {
    fn is_free<T: Send + 'static>(_: T) {}
    fn is_plain<T: Clone + std::fmt::Debug + Send + Sync>(_: &T) {}
    let _ = (is_plain(&query), is_plain(&entry), entry == entry.clone());
    is_free((query.clone().first(), query.clone().take(1), query.clone().count(), query.stream()));
    is_free(watch(store.clone(), |store| EventRef::by_owner(&store).take(10)));
    let _ = store.all::<Item>().range("a".."c").range(String::new()..).matching("b");
}
