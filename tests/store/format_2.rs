//! A kept store of format 2, with the rows that format 1 lacks, goes on opening.

use crate::support::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Member {
    name: String,
    level: i64,
}

#[transactor(stored = "member")]
impl Member {
    #[index(unique)]
    pub fn by_name(&self) -> String {
        self.name.clone()
    }

    #[index]
    pub fn by_level(&self) -> i64 {
        self.level
    }

    pub fn enrol(&mut self, name: String, level: i64) {
        *self = Self { name, level };
    }
}

#[apply(on_lasting_stores)]
async fn a_store_of_format_2_opens_whole(place: &Place) {
    place.load_kept_store(2);
    assert_eq!(place.count("index_entries"), 4);
    let store = place.open_with(bank().with::<Member>()).await;

    let members = MemberRef::by_level(&store).take(10).await.unwrap();
    assert_eq!(Vec::from_iter(members.iter().map(|entry| entry.key)), [-1, 3]);
    assert!(store.get::<Member>(3).enrol("zoë".into(), 0).await.is_err());
    store.get::<Member>(3).enrol("zoe".into(), 0).await.unwrap();

    let feed = store.feed::<i64>("feed");
    feed.append(4).await.unwrap();
    assert!(feed.read(1, 10).await.is_err());
    assert_eq!(feed.read(2, 10).await.unwrap(), [(3, 3), (4, 4)]);

    assert!(store.get::<Account>(0).timer("leap").due().await.unwrap().is_some());
    assert_eq!(place.sql("SELECT zone FROM transactors_timers"), "Asia/Tokyo");

    let [failed] = &dead_letters(&store).await[..] else { panic!() };
    assert_eq!(failed.outbox(), Some("out"));
    assert!(store.resend(failed.id()).await.unwrap());
    assert_eq!(crate::outbox::deliver(&store).0.recv().await.unwrap().1, 7);
}
