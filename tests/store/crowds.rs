//! Thousands of callers on a few stored transactors.

use crate::support::*;

const CROWD: usize = 2000;

/// Each moves one unit twice, between two of five accounts. Returns how many attempts that took.
async fn transfers(store: &Store, waits_half_way: bool) -> usize {
    let attempts = Arc::new(AtomicUsize::new(0));
    let client = |client: usize| {
        let (from, step) = (client % 5, 1 + client / 5 % 4);
        let (from, to) = (store.get::<Account>(from), store.get::<Account>((from + step) % 5));
        let attempts = attempts.clone();
        tokio::spawn(async move {
            let transfer = || async {
                attempts.fetch_add(1, SeqCst);
                from.deposit(-1).await?;
                if waits_half_way {
                    tokio::task::yield_now().await;
                }
                to.deposit(1).await
            };
            atomic(transfer).await.and(atomic(transfer).await).unwrap()
        })
    };
    try_join_all((0..CROWD).map(client)).await.unwrap();
    attempts.load(SeqCst)
}

#[apply(on_every_store)]
async fn crossing_transfers_stay_cheap(place: &Place) {
    let store = place.open().await;
    for waits_half_way in [false, true] {
        let attempts = transfers(&store, waits_half_way).await;
        assert!(attempts <= 2 * 2 * CROWD, "{attempts} attempts, waiting: {waits_half_way}");
    }
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [0; 5]);
}

#[apply(on_every_store)]
async fn an_audit_and_a_call_outside_any_block_get_past_a_crowd(place: &Place) {
    let (store, count) = (place.open().await, TVar::new(0));
    let client = |client: usize| {
        let (from, to) = (store.get::<Account>(client % 20), store.get::<Account>(client / 20));
        let count = count.clone();
        tokio::spawn(async move {
            let transfer = || async {
                count.update(|count| *count += 1).await;
                from.deposit(-1).await.and(to.deposit(1).await)
            };
            while atomic(transfer).await.is_ok() {}
        })
    };
    let clients: Vec<_> = (0..400).map(client).collect();
    for _ in 0..5 {
        assert_eq!(balances::<20>(&store).await.iter().sum::<i64>(), 0);
        count.set(0).await;
    }
    store.close().await.unwrap();
    try_join_all(clients).await.unwrap();
}

#[apply(on_lasting_stores)]
async fn closing_in_the_middle_keeps_exactly_what_was_acknowledged(place: &Place) {
    let store = place.open().await;
    let client = |_| {
        let account = store.get::<Account>(0);
        tokio::spawn(async move {
            for acknowledged in 0.. {
                if let outcome @ Err(_) = account.deposit(1).await {
                    assert_fails!(outcome, Error::Closed);
                    return acknowledged;
                }
            }
            unreachable!()
        })
    };
    let clients: Vec<_> = (0..CROWD).map(client).collect();
    store.get::<Account>(0).reaches(2 * CROWD as i64).await.unwrap();
    let store = place.reopen(store, bank()).await;
    let acknowledged: i64 = try_join_all(clients).await.unwrap().into_iter().sum();
    assert_eq!(balances(&store).await, [acknowledged]);
}
