//! Large values, and many loads at once. `tests/store_memory.rs` measures the memory.

use futures::future::BoxFuture;
use tokio::sync::watch;
use transactors::__private::Faults;

use crate::support::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Document {
    text: String,
    #[serde(skip)]
    probe: Arc<()>,
}

#[transactor(stored = "document")]
impl Document {
    #[mail]
    pub fn replace(&mut self, text: String) {
        self.text = text;
    }

    #[mail]
    pub fn refuse(&self, text: String) -> Result<()> {
        Err(Error::abort(text))
    }

    #[mail]
    pub async fn replace_when_funded(&mut self, funds: AccountRef, text: String) -> Result<()> {
        funds.reaches(1).await.map(|_| self.text = text)
    }

    pub fn fill(&mut self, bytes: usize, probe: Arc<()>) {
        (self.text, self.probe) = ("x".repeat(bytes), probe);
    }

    pub fn edit(&mut self, at: usize) {
        self.text.replace_range(at..=at, "y");
    }

    pub fn text(&self) -> String {
        self.text.clone()
    }

    pub async fn has_length(&self, bytes: usize) -> Result<()> {
        wait_until(self.text.len() == bytes).await
    }
}

fn documents() -> StoreBuilder {
    bank().with::<Document>()
}

#[apply(on_every_store)]
async fn the_cache_keeps_no_more_bytes_than_it_is_given(place: &Place) {
    let (store, probe) = (place.open_with(documents().cache_bytes(100_000)).await, Arc::new(()));
    for (bytes, cached) in [(100, 200..=200), (10_000, 5..=11)] {
        for key in 0..200 {
            store.get::<Document>(key).fill(bytes, probe.clone()).await.unwrap();
        }
        assert!(cached.contains(&(Arc::strong_count(&probe) - 1)), "{}", Arc::strong_count(&probe));
    }
}

#[apply(on_every_store)]
async fn every_kind_of_row_may_be_larger_than_a_page(place: &Place) {
    let mut store = place.open_with(documents()).await;
    let text = |number: usize| "x".repeat((1 << 20) + number);
    let ([funds], document) = (accounts(&store).await, store.get::<Document>(0));
    let send = store.once("id", || async {
        document.mail().replace_when_funded(funds.clone(), text(1)).await?;
        document.mail().refuse(text(2)).await?;
        document.mail().refuse("small".into()).await?;
        document.timer("later").after(DAY).replace(text(3)).await?;
        document.timer("now").after(MS).replace(text(4)).await?;
        store.outbox("large").push(text(5)).await?;
        Ok(text(6))
    });
    send.await.unwrap();
    document.has_length(text(4).len()).await.unwrap();
    let errors =
        has_dead_letters(&store, 2).await.iter().map(|dead| dead.error().len()).collect::<Vec<_>>();
    assert_eq!(errors, [text(2).len(), 5]);

    store = place.reopen(store, documents()).await;
    let document = store.get::<Document>(0);
    assert!(document.text().await.unwrap() == text(4));
    assert!(store.once("id", || async { Ok(String::new()) }).await.unwrap() == text(6));
    store.get::<Account>(0).deposit(1).await.unwrap();
    document.has_length(text(1).len()).await.unwrap();
    assert!(document.timer("later").cancel().await.unwrap());
    assert!(store.discard(dead_letters(&store).await[0].id()).await.unwrap());
    let (attempts, outbox, (sent, mut delivered)) = (
        AtomicUsize::new(0),
        store.outbox::<String>("large"),
        tokio::sync::mpsc::unbounded_channel(),
    );
    let fail_once = |_, item| {
        std::future::ready(match attempts.fetch_add(1, SeqCst) {
            0 => Err("refused"),
            _ => sent.send(item).map_err(|_| "gone"),
        })
    };
    tokio::select! {
        item = delivered.recv() => assert!(item == Some(text(5))),
        ended = outbox.deliver(fail_once) => panic!("{ended:?}"),
    }
}

#[tokio::test]
async fn a_block_is_charged_only_for_the_last_form_of_a_state() {
    let store = documents().open("memory:").await.unwrap();
    let document = store.get::<Document>(0);
    document.fill(1 << 20, Arc::default()).await.unwrap();
    let edit = atomic(|| async {
        for at in 0..EDITS {
            document.edit(at).await?;
        }
        let undone = atomic(|| async {
            for at in EDITS..EDITS + 10 {
                document.edit(at).await?;
            }
            Err::<(), _>(Error::abort("undone"))
        });
        Ok(undone.await.unwrap_err())
    });
    edit.await.unwrap();
    let copy = Place::new(Kind::Sqlite).unwrap();
    store.copy_to(&copy.url).await.unwrap();
    let text = copy.open_with(documents()).await.get::<Document>(0).text().await.unwrap();
    assert_eq!(text.matches('y').count(), EDITS);
}

/// Their states add up to more than one block may write.
const EDITS: usize = 520;

/// No read returns until so many have begun.
struct Together(watch::Sender<usize>, usize);

impl Faults for Together {
    fn write(&self) -> BoxFuture<'static, Fault> {
        Box::pin(async { Fault::None })
    }

    fn read(&self) -> BoxFuture<'static, bool> {
        self.0.send_modify(|begun| *begun += 1);
        let (mut begun, enough) = (self.0.subscribe(), self.1);
        Box::pin(async move { begun.wait_for(|begun| *begun >= enough).await.is_ok() })
    }
}

#[apply(on_every_store)]
async fn calls_that_are_joined_in_a_block_load_their_states_together(place: &Place) {
    let store = place.open_with(bank().__faults(Arc::new(Together(Default::default(), 300)))).await;
    let cold: Vec<_> = (0..300).map(|key| store.get::<Account>(key)).collect();
    let joined = atomic(|| try_join_all(cold.iter().map(|account| account.deposit(1))));
    assert_eq!(joined.await.unwrap(), [1; 300]);
}

#[apply(on_sqlite)]
async fn no_table_keeps_large_values_in_the_index_that_every_search_goes_through(place: &Place) {
    place.open().await;
    let tables = "SELECT count(*) FROM pragma_table_list list, pragma_table_info(list.name) info \
        WHERE list.wr AND info.name IN ('state', 'arguments', 'result', 'item')";
    assert_eq!(place.sql(tables), "0");
}
