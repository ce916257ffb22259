//! What a query reads of its database.

use super::item::*;

#[tokio::test(start_paused = true)]
async fn calling_each_entry_of_a_page_takes_two_round_trips() {
    let disk = Disk::default();
    let store = &disk.under(items().cache(200)).open("memory:").await.unwrap();
    store.ready().await.unwrap();
    fill(store, 0..2000).await;
    for key in 0..2000 {
        store.exists::<Item>(2000 + key).await.unwrap();
    }
    disk.delay_reads(SECOND);
    let began = tokio::time::Instant::now();
    let block = atomic(|| async {
        for entry in ItemRef::by_rank(store).range(500..).take(100).await? {
            assert_eq!(entry.handle.get().await?.rank, entry.key);
        }
        Ok(())
    });
    block.await.unwrap();
    assert_eq!(began.elapsed().as_secs(), 2);
}

#[apply(on_every_store)]
async fn a_page_far_into_an_index_takes_one_read_and_loads_no_state(place: &Place) {
    let disk = Disk::default();
    let store = &open_ready(place, disk.under(items().cache(0))).await;
    fill(store, 0..3000).await;
    let far = ItemRef::by_rank(store).matching(2900).first().await.unwrap().unwrap().cursor();
    let reads = disk.reads();
    let page = ItemRef::by_rank(store).after(&far).take(20).await.unwrap();
    assert!(page.iter().map(|entry| entry.key).eq(2901..=2920));
    assert_eq!(disk.reads(), reads + 1);
}

#[tokio::test]
async fn a_block_may_read_a_hundred_thousand_entries_and_a_stream_any_number() {
    let store = &items().open("memory:").await.unwrap();
    let tags = Vec::from_iter((0..=100_000).map(|tag| format!("{tag:06}")));
    put(store, "a", Item { tags, ..ranked(0) }).await.unwrap();
    let all = || ItemRef::by_tag(store);
    assert_fails!(all().count().await, Error::Misuse(_), "100000", "by_tag");
    let block = atomic(|| async {
        assert_eq!(all().range("000001"..).count().await?, 100_000);
        assert_fails!(all().first().await, Error::Misuse(_), "100000");
        Ok(())
    });
    block.await.unwrap();
    assert_eq!(all().stream().map(Result::unwrap).count().await, 100_001);
}
