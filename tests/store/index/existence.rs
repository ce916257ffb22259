//! `insert`, and types that are `must_exist`.

use StoreErrorKind::{Duplicate, NotFound};

use super::item::*;

#[derive(Clone, Serialize, Deserialize)]
struct Ticket {
    uses: u32,
}

#[transactor(stored = "ticket", must_exist)]
impl Ticket {
    pub fn uses(&self) -> u32 {
        self.uses
    }

    #[mail]
    pub fn punch(&mut self) {
        self.uses += 1;
    }
}

fn tickets() -> StoreBuilder {
    Store::builder().with::<Ticket>()
}

#[apply(on_every_store)]
async fn only_insert_makes_one(place: &Place) {
    let store = place.open_with(tickets()).await;
    let ticket = store.get::<Ticket>("a");
    assert_kind(ticket.uses().await, NotFound, &["`ticket` \"a\""]);
    assert_kind(ticket.punch().await, NotFound, &[]);
    let undone = atomic(|| async {
        store.insert("a", Ticket { uses: 1 }).await?.punch().await?;
        assert_eq!(ticket.uses().await?, 2);
        Err::<(), _>(Error::abort("undone"))
    });
    assert_fails!(undone.await, Error::Aborted(_));
    assert!(!store.exists::<Ticket>("a").await.unwrap());

    assert_eq!(store.insert("a", Ticket { uses: 5 }).await.unwrap(), ticket);
    assert_kind(store.insert("a", Ticket { uses: 6 }).await, Duplicate, &["`ticket` \"a\""]);
    let store = place.reopen(store, tickets()).await;
    assert_eq!(store.get::<Ticket>("a").uses().await.unwrap(), 5);
}

#[apply(on_every_store)]
async fn a_late_letter_is_dead_and_brings_nothing_back(place: &Place) {
    let store = place.open_with(tickets()).await;
    let ticket = store.insert("a", Ticket { uses: 0 }).await.unwrap();
    assert!(store.remove::<Ticket>("a").await.unwrap());
    ticket.mail().punch().await.unwrap();
    ticket.timer("soon").after(MS).punch().await.unwrap();
    for letter in has_dead_letters(&store, 2).await {
        assert!(letter.error().contains("does not exist"), "{letter:?}");
    }
    assert_eq!(store.all::<Ticket>().count().await.unwrap(), 0);
}

#[apply(on_every_store)]
async fn of_many_inserts_one_succeeds_and_wakes_its_watcher(place: &Place) {
    let store = place.open_with(tickets()).await;
    let mut uses = watch(store.get::<Ticket>("a"), |ticket| async move { ticket.uses().await });
    assert_kind(uses.next().await.unwrap(), NotFound, &[]);
    let insert = |uses| {
        let store = store.clone();
        tokio::spawn(async move { store.insert("a", Ticket { uses }).await.map(|_| uses) })
    };
    let outcomes = try_join_all((0..100).map(insert)).await.unwrap();
    let winners = Vec::from_iter(outcomes.into_iter().flatten());
    assert_eq!(winners, [uses.next().await.unwrap().unwrap()]);
}

#[apply(on_every_store)]
async fn generic_code_still_finds_a_default_in_stored(place: &Place) {
    async fn create<T: Stored>(store: &Store) -> Result<T::Ref> {
        store.insert("a", T::default()).await
    }
    let store = place.open().await;
    assert_eq!(create::<Account>(&store).await.unwrap().balance().await.unwrap(), 0);
    assert_kind(create::<Account>(&store).await, Duplicate, &[]);
}
