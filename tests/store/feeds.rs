//! Feeds.

use crate::support::*;

/// A consumer's place in a feed, and the sum of the events up to there.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Consumer {
    position: u64,
    sum: i64,
}

#[transactor(stored = "consumer")]
impl Consumer {
    /// Waits for events, and takes some.
    pub async fn advance(&mut self, cx: &Context<Self>) -> Result<u64> {
        let events = cx.store().feed::<i64>(cx.key()).read(self.position, 100).await?;
        wait_until(!events.is_empty()).await?;
        for (number, event) in events {
            assert_eq!(number, self.position + 1);
            (self.position, self.sum) = (number, self.sum + event);
        }
        Ok(self.position)
    }

    pub async fn sum_through(&self, position: u64) -> Result<i64> {
        wait_until(self.position >= position).await.map(|()| self.sum)
    }
}

fn events<const N: usize>(first: u64, events: [i64; N]) -> Vec<(u64, i64)> {
    (first..).zip(events).collect()
}

#[track_caller]
fn assert_trimmed<T: std::fmt::Debug>(outcome: Result<T>) {
    assert_eq!(outcome.unwrap_err().store_kind(), Some(StoreErrorKind::NotFound));
}

#[apply(on_every_store)]
async fn only_what_commits_gets_a_number_and_each_feed_has_its_own(place: &Place) {
    let store = place.open().await;
    let (feed, other) = (store.feed::<i64>("zoë\0"), store.feed::<i64>("zoë"));
    feed.append(10).await.unwrap();
    let undone = || async { feed.append(-1).await.and(Err::<(), _>(Error::abort("no"))) };
    atomic(undone).await.unwrap_err();
    let block = atomic(|| async {
        feed.append(20).await?;
        atomic(undone).await.unwrap_err();
        other.append(1).await?;
        feed.append(30).await?;
        feed.read(0, 10).await
    });
    assert_eq!(block.await.unwrap(), events(1, [10]), "a block does not see its own events");

    let store = place.reopen(store, bank()).await;
    let feed = store.feed::<i64>("zoë\0");
    feed.append(40).await.unwrap();
    assert_eq!(feed.read(0, usize::MAX).await.unwrap(), events(1, [10, 20, 30, 40]));
    assert_eq!(feed.read(1, 2).await.unwrap(), events(2, [20, 30]));
    for (after, limit) in [(4, 10), (u64::MAX, 10), (0, 0)] {
        assert_eq!(feed.read(after, limit).await.unwrap(), []);
    }
    assert_eq!(store.feed::<i64>("zoë").read(0, 10).await.unwrap(), events(1, [1]));
}

#[apply(on_every_store)]
async fn thousands_append_without_a_rerun_and_a_follower_misses_none(place: &Place) {
    const TASKS: i64 = 2500;
    let (store, attempts) = (place.open().await, Arc::new(AtomicUsize::new(0)));
    let feed = store.feed::<i64>("feed");
    let follower = tokio::spawn(feed.follow(0).take(2 * TASKS as usize).try_collect::<Vec<_>>());
    let append = |task: i64| {
        let (feed, attempts) = (feed.clone(), attempts.clone());
        tokio::spawn(async move {
            let pair = || async {
                attempts.fetch_add(1, SeqCst);
                feed.append(task).await.and(feed.append(-task).await)
            };
            atomic(pair).await.unwrap()
        })
    };
    try_join_all((1..=TASKS).map(append)).await.unwrap();
    assert_eq!(attempts.load(SeqCst), TASKS as usize);
    let followed = follower.await.unwrap().unwrap();
    assert!(followed.iter().map(|(number, _)| *number).eq(1..=2 * TASKS as u64));
    assert!(followed.chunks(2).all(|pair| pair[0].1 > 0 && pair[1].1 == -pair[0].1));
    assert_eq!(feed.read(0, usize::MAX).await.unwrap(), followed);
}

#[apply(on_every_store)]
async fn events_are_in_the_order_of_the_blocks_that_appended_them(place: &Place) {
    let store = place.open().await;
    let (feed, [account]) = (store.feed::<i64>("feed"), accounts(&store).await);
    let step = || async { feed.append(account.deposit(1).await?).await };
    try_join_all((0..1000).map(|_| atomic(step))).await.unwrap();
    let all = feed.read(0, 2000).await.unwrap();
    assert!(all.len() == 1000 && all.iter().all(|(number, balance)| *number == *balance as u64));
}

#[apply(on_every_store)]
async fn a_reader_sees_only_what_is_durable_and_does_not_run_again_for_an_append(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let (feed, attempts) = (store.feed::<i64>("feed"), AtomicUsize::new(0));
    disk.hold();
    let lost = begin(feed.append(-1)).await;
    disk.has_write_waiting().await;
    let mut follower = feed.follow(0);
    assert!(poll!(follower.next()).is_pending());
    disk.release(Fault::Fail);
    lost.await.unwrap_err();

    let (has_read, has_grown) = (tokio::sync::Notify::new(), tokio::sync::Notify::new());
    let reader = atomic(|| async {
        attempts.fetch_add(1, SeqCst);
        let events = feed.read(0, 10).await?;
        has_read.notify_one();
        has_grown.notified().await;
        store.get::<Account>(0).deposit(1).await.map(|_| events)
    });
    let appender = async {
        has_read.notified().await;
        feed.append(5).await.map(|()| has_grown.notify_one())
    };
    assert_eq!(tokio::try_join!(reader, appender).unwrap().0, []);
    assert_eq!((attempts.load(SeqCst), follower.try_next().await.unwrap()), (1, Some((1, 5))));
}

#[apply(on_every_store)]
async fn consumers_that_share_a_position_handle_each_event_once(place: &Place) {
    const EVENTS: i64 = 2000;
    let first = place.open_with(bank().with::<Consumer>()).await;
    let second = match place.kind {
        Kind::Postgres => place.open_with(bank().with::<Consumer>()).await,
        _ => first.clone(),
    };
    for store in [&first, &second, &first, &second] {
        let consumer = store.get::<Consumer>("feed");
        tokio::spawn(async move { while consumer.advance().await.is_ok() {} });
    }
    let feeds = [first.feed::<i64>("feed"), second.feed("feed")];
    let appends = futures::stream::iter(1..=EVENTS).map(|at| feeds[at as usize % 2].append(at));
    appends.buffer_unordered(50).try_collect::<()>().await.unwrap();
    let sum = first.get::<Consumer>("feed").sum_through(EVENTS as u64).await.unwrap();
    assert_eq!(sum, EVENTS * (EVENTS + 1) / 2);
}

#[apply(on_every_store)]
async fn numbers_go_on_after_a_trim_and_what_it_removed_is_not_found(place: &Place) {
    let store = place.open().await;
    let feed = store.feed::<i64>("feed");
    feed.trim(100).await.unwrap();
    try_join_all((1..=5).map(|event| feed.append(event))).await.unwrap();
    atomic(|| async { feed.trim(4).await.and(Err::<(), _>(Error::abort("no"))) })
        .await
        .unwrap_err();
    feed.trim(2).await.unwrap();
    feed.trim(1).await.unwrap();
    assert_trimmed(feed.read(1, 10).await);
    assert_trimmed(feed.follow(0).try_next().await);
    assert_eq!(feed.read(2, 10).await.unwrap(), events(3, [3, 4, 5]));

    atomic(|| async { feed.append(6).await.and(feed.trim(u64::MAX).await) }).await.unwrap();
    assert_eq!(feed.read(5, 10).await.unwrap(), events(6, [6]));
    feed.trim(u64::MAX).await.unwrap();
    let store = place.reopen(store, bank()).await;
    let feed = store.feed::<i64>("feed");
    feed.append(7).await.unwrap();
    assert_trimmed(feed.read(5, 10).await);
    assert_eq!(feed.read(6, 10).await.unwrap(), events(7, [7]));
}

#[apply(on_lasting_stores)]
async fn a_long_trim_takes_several_commits_and_leaves_one_row(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let feed = store.feed::<i64>("feed");
    let fill = || futures::stream::iter(0..25_000).map(Ok).try_for_each(|at| feed.append(at));
    atomic(fill).await.unwrap();
    let writes = disk.writes();
    feed.trim(u64::MAX).await.unwrap();
    assert_eq!((disk.writes() - writes, place.count("events")), (3, 1));
}

#[apply(on_postgres)]
async fn a_trim_by_another_process_is_noticed(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let [one, other] = stores.each_ref().map(|store| store.feed::<i64>("feed"));
    try_join_all((1..=3).map(|event| one.append(event))).await.unwrap();
    assert_eq!(other.read(0, 1).await.unwrap(), events(1, [1]));
    one.trim(2).await.unwrap();
    assert_trimmed(other.read(0, 10).await);
    assert_eq!(other.read(2, 10).await.unwrap(), events(3, [3]));
}

#[apply(on_every_store)]
async fn an_event_of_another_type_ends_a_list_and_is_named_when_it_comes_first(place: &Place) {
    let store = place.open().await;
    let feed = store.feed::<i64>("feed");
    feed.append(1).await.unwrap();
    store.feed::<String>("feed").append("two".into()).await.unwrap();
    feed.append(3).await.unwrap();
    assert_eq!(feed.read(0, 10).await.unwrap(), events(1, [1]));
    assert_fails!(feed.read(1, 10).await, Error::Store(_), "event 2 of feed \"feed\"");
    assert_eq!(feed.follow(0).map(|next| next.is_ok()).collect::<Vec<_>>().await, [true, false]);
    assert_eq!(feed.read(2, 10).await.unwrap(), events(3, [3]));
}

#[apply(on_every_store)]
async fn large_events_come_whole(place: &Place) {
    let store = place.open().await;
    let (feed, large) = (store.feed::<String>("feed"), "x".repeat(3 << 20));
    try_join_all((0..4).map(|_| feed.append(large.clone()))).await.unwrap();
    let all = feed.read(0, 10).await.unwrap();
    assert!(all.len() == 4 && all.iter().all(|(_, event)| *event == large));
}

#[apply(on_every_store)]
async fn a_follower_outlasts_an_outage_and_ends_with_the_store(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let feed = store.feed::<i64>("feed");
    feed.append(1).await.unwrap();
    disk.fail_reads(true);
    let (reads, mut follower) = (disk.reads(), feed.follow(0));
    let mend = eventually(|| async { disk.reads() > reads + 1 }).map(|()| disk.fail_reads(false));
    assert_eq!(tokio::join!(follower.try_next(), mend).0.unwrap(), Some((1, 1)));
    let (next, closed) = tokio::join!(follower.try_next(), store.close());
    closed.unwrap();
    assert_fails!(next, Error::Closed);
    assert!(follower.next().await.is_none());
}

#[tokio::test]
async fn a_name_past_the_limit_and_following_in_a_block_are_misuse() {
    let store = bank().open("memory:").await.unwrap();
    let long = store.feed::<i64>(&"x".repeat(2000));
    assert_fails!(long.append(1).await, Error::Misuse(_), "1 KiB");
    assert_fails!(long.read(0, 1).await, Error::Misuse(_), "1 KiB");
    let follow = || async { store.feed::<i64>("feed").follow(0).try_next().await };
    assert_fails!(atomic(follow).await, Error::Misuse(_), "Feed::follow");
}
