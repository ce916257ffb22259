//! What can be stored, what cannot, and reading what other versions have written.

use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde_json::json;
use serde_json::value::RawValue;

use crate::support::*;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Value {
    #[default]
    Nothing,
    Float(f64),
    Single(f32),
    Maybe(Option<f64>),
    Twice(Option<Option<u8>>),
    Wide(u128, i128),
    Text(String),
    Nested(Box<Value>),
    Keyed(BTreeMap<(u8, u8), u8>),
    Friend(AccountRef),
    #[serde(skip_deserializing)]
    OneWay,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Holder(Value);

#[transactor(stored = "holder")]
impl Holder {
    #[mail]
    pub fn put(&mut self, value: Value) {
        self.0 = value;
    }

    #[mail]
    pub fn divide(&mut self, by: f64) {
        self.0 = Value::Float(1.0 / by);
    }

    pub fn get(&self) -> Value {
        self.0.clone()
    }

    pub async fn next(&self) -> Result<Value> {
        wait_until(self.0 != Value::Nothing).await.map(|()| self.0.clone())
    }
}

fn holders() -> StoreBuilder {
    bank().with::<Holder>().cache(0)
}

fn nested(depth: usize) -> Value {
    (0..depth).fold(Value::Nothing, |inner, _| Value::Nested(inner.into()))
}

#[apply(on_every_store)]
async fn values_come_back_exactly_as_states_and_as_mail(place: &Place) {
    let mut random = fastrand::Rng::with_seed(1);
    let floats =
        std::iter::repeat_with(|| f64::from_bits(random.u64(..))).filter(|f| f.is_finite());
    let mut values: Vec<_> =
        floats.take(40).chain([-0.0, 5e-324, f64::MAX]).map(Value::Float).collect();
    values.extend([
        Value::Single(0.1),
        Value::Single(f32::MIN_POSITIVE),
        Value::Twice(Some(Some(0))),
    ]);
    values.extend([Value::Wide(u128::MAX, i128::MIN), Value::Text("\0\"\\\u{1}\u{10ffff}".into())]);
    values.extend([nested(100), Value::Text("x".repeat(3 << 20))]);
    let store = place.open_with(holders()).await;
    for (key, value) in values.iter().enumerate() {
        store.get::<Holder>(key).mail().put(value.clone()).await.unwrap();
    }
    let store = place.reopen(store, holders()).await;
    for (key, value) in values.iter().enumerate() {
        let read = store.get::<Holder>(key).next().await.unwrap();
        assert!(format!("{read:?}") == format!("{value:?}"), "value {key}");
    }
}

#[apply(on_every_store)]
async fn a_value_that_would_not_read_back_fails_its_own_block_alone(place: &Place) {
    let store = place.open_with(holders()).await;
    let (holder, [account]) = (store.get::<Holder>("h"), accounts(&store).await);
    for (value, why) in [
        (Value::Float(f64::NAN), "NaN"),
        (Value::Single(f32::INFINITY), "inf"),
        (Value::Maybe(Some(f64::NAN)), "NaN"),
        (Value::Twice(Some(None)), "Some(None)"),
        (nested(200), "recursion"),
        (nested(1000), "deep"),
        (Value::Text("x".repeat(16 << 20)), "16 MiB"),
        (Value::Keyed([((0, 0), 0)].into()), "key"),
        (Value::OneWay, "read back"),
    ] {
        let bad = atomic(|| async {
            account.deposit(100).await?;
            holder.put(value.clone()).await
        });
        let (bad, good) = tokio::join!(bad, account.note(0));
        assert_fails!(bad, Error::Misuse(_), "holder", "\"h\"", why);
        good.unwrap();
        assert_fails!(holder.mail().put(value).await, Error::Misuse(_), "`value`", why);
    }
    holder.mail().divide(0.0).await.unwrap();
    assert!(has_dead_letters(&store, 1).await[0].error().contains("inf"));
    assert_eq!((holder.get().await.unwrap(), balances(&store).await), (Value::Nothing, [0]));
}

/// Stores `value` as the result of a `once`, and reads it back by repeating that.
async fn stored<T: Clone + Serialize + DeserializeOwned>(value: &T) -> Result<T> {
    let store = Store::builder().open("memory:").await?;
    store.once("id", || async { Ok(value.clone()) }).await?;
    store.once("id", || async { Err(Error::abort("it has run again")) }).await
}

async fn assert_kept<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned>(value: T) {
    assert_eq!(stored(&value).await.unwrap(), value);
}

async fn assert_refused<T: Clone + Debug + Serialize + DeserializeOwned>(value: T, why: &str) {
    assert_fails!(stored(&value).await, Error::Misuse(_), why);
}

/// `.ci/neighbours` runs these tests with the feature on.
fn has_arbitrary_precision() -> bool {
    "1e999".parse::<serde_json::Number>().is_ok()
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
enum Either<A, B> {
    First(A),
    Second(B),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flat<A, B> {
    #[serde(flatten)]
    first: A,
    #[serde(flatten)]
    second: B,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Named {
    name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Measured<T> {
    size: T,
}

#[tokio::test]
async fn a_value_that_would_read_back_as_another_is_refused() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Forgetful {
        #[serde(skip_deserializing)]
        count: u8,
    }
    let (other, map) = ("another value", |key: &str| BTreeMap::from([(key.to_owned(), 1)]));
    assert_refused(Either::<u8, u64>::Second(1), other).await;
    assert_refused(Either::<f64, u64>::Second(u64::MAX), other).await;
    assert_refused(Either::<String, char>::Second('a'), other).await;
    assert_refused(Either::<Vec<u8>, (u8, u8)>::Second((1, 2)), other).await;
    assert_refused(vec![Either::<Named, _>::Second(Measured { size: 1 })], other).await;
    assert_refused(Flat { first: map("a"), second: map("b") }, other).await;
    assert_refused(Flat { first: None::<Named>, second: Measured { size: 1 } }, other).await;
    assert_refused(Flat { first: Measured { size: 2 }, second: map("size") }, "duplicate").await;
    let keys = [(Either::First("1".to_owned()), 0), (Either::Second(1), 0)];
    assert_refused(BTreeMap::from(keys), other).await;
    assert_refused(Forgetful { count: 1 }, other).await;
    assert_refused(Some(RawValue::NULL.to_owned()), other).await;
    assert_refused(json!({ "$serde_json::private::RawValue": "1" }), other).await;
    assert_refused(Some(()), "`null`").await;
    assert_refused(Some(json!(null)), "`null`").await;
    assert_refused(Some(Either::<(), u8>::First(())), "`null`").await;
}

#[tokio::test]
async fn a_value_that_only_looks_ambiguous_is_kept() {
    assert_kept(Either::<u8, u64>::Second(256)).await;
    assert_kept(Flat { first: Named { name: None }, second: Measured { size: -1 } }).await;
    assert_kept(json!({ "z": [null, 0.1, -0.0, 1e300, u64::MAX, i64::MIN], "a": {} })).await;
    assert_kept((Some(vec![None::<u8>]), Ok::<_, ()>(()), Some(Some(0)))).await;
    assert_kept(HashMap::from([(i128::MIN, 7.038531e-26_f32), (0, f32::MAX)])).await;
    // Each of these has its parts in another order than its copy.
    let sets = (0..50).map(|size| (size.to_string(), HashSet::from_iter(0..size)));
    assert_kept::<HashMap<String, HashSet<u8>>>(sets.collect()).await;
    let heap = stored(&BinaryHeap::from_iter(0..50)).await.unwrap();
    assert_eq!(heap.into_sorted_vec(), Vec::from_iter(0..50));
    let raw = RawValue::from_string("[1.10, {\"a\": 1, \"a\": 2}]".into()).unwrap();
    assert_eq!(stored(&raw).await.unwrap().get(), raw.get());
}

#[tokio::test]
async fn what_arbitrary_precision_would_change_is_refused_with_its_name() {
    let flat = Flat { first: Named { name: None }, second: Measured { size: 0.5 } };
    let untagged = Either::<f64, serde_json::Value>::First(0.5);
    let disguised = json!({ "$serde_json::private::Number": "1" });
    if has_arbitrary_precision() {
        assert_refused(flat, "`arbitrary_precision`").await;
        assert_refused(untagged, "`arbitrary_precision`").await;
        assert_refused(disguised, "`$serde_json::private`").await;
        assert_kept("[1e999, 0.10000000000000000001]".parse::<serde_json::Value>().unwrap()).await;
    } else {
        assert_kept(flat).await;
        assert_kept(untagged).await;
        assert_kept(disguised).await;
        // Here it is rounded twice, by way of an `f64`, which changes this one `f32`.
        assert_refused(Either::<f32, ()>::First(7.038531e-26), "another value").await;
    }
}

#[apply(on_every_store)]
async fn a_handle_is_written_as_its_key_and_belongs_to_the_store_that_loads_it(place: &Place) {
    let (store, elsewhere) =
        (place.open_with(holders()).await, bank().open("memory:").await.unwrap());
    let friend = elsewhere.get::<Account>("ann");
    assert_eq!(serde_json::to_string(&friend).unwrap(), r#""ann""#);
    assert!(serde_json::from_str::<AccountRef>(r#""ann""#).is_err());
    store.get::<Holder>("h").put(Value::Friend(friend.clone())).await.unwrap();

    let store = place.reopen(store, holders()).await;
    let Value::Friend(loaded) = store.get::<Holder>("h").get().await.unwrap() else { panic!() };
    assert_eq!(format!("{loaded:?}"), r#"AccountRef("ann")"#);
    assert_eq!(HashSet::from([friend, loaded.clone(), store.get::<Account>("ann")]).len(), 2);
    loaded.deposit(1).await.unwrap();
    assert_eq!(store.get::<Account>("ann").balance().await.unwrap(), 1);
}

#[tokio::test]
async fn a_handle_from_one_stores_state_belongs_to_the_next_store_at_once() {
    let open = || holders().open("memory:");
    let (first, second) = tokio::try_join!(open(), open()).unwrap();
    first.get::<Holder>("h").put(Value::Friend(first.get::<Account>("a"))).await.unwrap();
    let friend = first.get::<Holder>("h").get().await.unwrap();
    second.get::<Holder>("h").put(friend).await.unwrap();
    let held = second.get::<Holder>("h").get().await.unwrap();
    assert_eq!(held, Value::Friend(second.get::<Account>("a")));
}

mod later {
    use crate::support::*;

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Wider {
        balance: i64,
        #[serde(default)]
        limit: i64,
    }

    #[transactor(stored = "account")]
    impl Wider {
        pub fn fields(&self) -> (i64, i64) {
            (self.balance, self.limit)
        }
    }

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Cents(i64);

    #[transactor(stored = "account", version = 3, upgrade = to_cents)]
    impl Cents {
        pub fn add(&mut self, cents: i64) -> i64 {
            self.0 += cents;
            self.0
        }
    }

    fn to_cents(from: u32, json: &str) -> Result<Cents> {
        let old: Wider = serde_json::from_str(json).map_err(Error::abort)?;
        match (from, old.balance) {
            (1, 0..) => Ok(Cents(old.balance * 100)),
            (1, -1) => Err(Error::abort("debts have no cents")),
            _ => std::panic::resume_unwind(Box::new("a bug")),
        }
    }
}

#[apply(on_lasting_stores)]
async fn a_state_is_upgraded_on_load_and_a_newer_one_is_never_touched(place: &Place) {
    let store = place.open().await;
    for (key, amount) in [("ann", 2), ("bob", 3), ("debtor", -1), ("odd", -2)] {
        store.get::<Account>(key).deposit(amount).await.unwrap();
    }
    let store = place.reopen(store, Store::builder().with::<later::Wider>()).await;
    assert_eq!(store.get::<later::Wider>("ann").fields().await.unwrap(), (2, 0));

    let store = place.reopen(store, Store::builder().with::<later::Cents>().cache(0)).await;
    let add = async |key| store.get::<later::Cents>(key).add(1).await;
    assert_eq!((add("ann").await.unwrap(), add("ann").await.unwrap()), (201, 202));
    assert_fails!(add("debtor").await, Error::Store(_), "account", "debtor", "no cents");
    assert_fails!(add("odd").await, Error::Store(_), "account", "odd", "a bug");

    let store = place.reopen(store, bank()).await;
    assert_fails!(
        store.get::<Account>("ann").deposit(1).await,
        Error::Store(_),
        "ann",
        "newer version 3"
    );
    assert_fails!(store.remove::<Account>("ann").await, Error::Store(_));
    assert_eq!(store.get::<Account>("bob").deposit(1).await.unwrap(), 4);
    assert_eq!(place.sql("SELECT state FROM transactors_states WHERE key = 'ann'"), "202");
}

#[apply(on_lasting_stores)]
async fn a_state_that_cannot_be_decoded_is_named_and_left_as_it_is(place: &Place) {
    let store = place.open().await;
    place.sql("INSERT INTO transactors_states VALUES ('account', 'a', 1, '{'), ('account', 'b', -1, '{}')");
    for key in ["a", "b"] {
        assert_fails!(
            store.get::<Account>(key).deposit(1).await,
            Error::Store(_),
            "`account`",
            &format!("{key:?}")
        );
    }
    assert!(!store.get::<Account>("a").balance().await.unwrap_err().is_outage());
    store.get::<Account>("c").deposit(7).await.unwrap();
    assert_eq!(place.sql("SELECT state FROM transactors_states WHERE key = 'a'"), "{");
    assert_eq!(
        place.sql("SELECT state FROM transactors_states WHERE key = 'c'"),
        r#"{"balance":7,"notes":[]}"#
    );
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Remarked {
    remark: String,
    balance: i64,
}

#[transactor(stored = "account")]
impl Remarked {
    pub fn set(&mut self, remark: String) {
        *self = Self { remark, balance: 7 };
    }
}

#[apply(on_lasting_stores)]
async fn the_manuals_query_works_on_any_text_that_a_state_may_hold(place: &Place) {
    let heading = if place.kind == Kind::Sqlite { "-- SQLite\n" } else { "-- PostgreSQL\n" };
    let (_, listing) = include_str!("../../docs/storing.md").split_once(heading).unwrap();
    let query = listing.split_once(';').unwrap().0;
    let store = place.open_with(Store::builder().with::<Remarked>()).await;
    let texts = [
        "\0",
        "a\0b\0",
        "\\u0000",
        "\\\0",
        "\\\\u0000",
        "\"'\x01\x7f",
        "\u{feff}\u{ffff}\u{10ffff}",
    ];
    for text in texts {
        store.get::<Remarked>(text).set(text.into()).await.unwrap();
    }
    let sum = format!("SELECT sum(CAST(balance AS bigint)) FROM ({query}) listed");
    assert_eq!(place.sql(&sum), (7 * texts.len()).to_string());
}
