//! No recipient holds up the mail of the rest.

use std::sync::{LazyLock, mpsc};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::support::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Sloth(u32);

/// For each test's key: how to tell it that the computation has begun, and how it ends that.
type Gate = (String, Arc<Notify>, mpsc::Receiver<()>);
static GATES: LazyLock<Mutex<Vec<Gate>>> = LazyLock::new(Mutex::default);

#[transactor(stored = "sloth")]
impl Sloth {
    #[mail]
    pub async fn dawdle(&mut self, number: u32, pause: Duration) {
        assert_eq!(std::mem::replace(&mut self.0, number + 1), number);
        sleep(pause).await;
    }

    #[mail]
    pub fn compute(&self, cx: &Context<Self>) {
        let gate = GATES.lock().extract_if(.., |(key, ..)| key == cx.key()).next();
        if let Some((_, has_begun, end)) = gate {
            // From another thread: a task that is woken here would wait for this worker.
            std::thread::spawn(move || has_begun.notify_one());
            let _ = end.recv();
        }
    }

    pub async fn reaches(&self, count: u32) -> Result<()> {
        wait_until(self.0 >= count).await
    }
}

async fn send_slow_letters(store: &Store, recipients: usize, letters: u32, pause: Duration) {
    let send = atomic(|| async {
        for sloth in (0..recipients).map(|key| store.get::<Sloth>(key)) {
            for number in 0..letters {
                sloth.mail().dawdle(number, pause).await?;
            }
        }
        Ok(())
    });
    send.await.unwrap();
}

async fn send_letter_and_timer(store: &Store) {
    let [addressee, owner] = accounts(store).await;
    addressee.mail().deposit(1).await.unwrap();
    owner.timer("t").after(Duration::ZERO).deposit(1).await.unwrap();
    tokio::try_join!(addressee.reaches(1), owner.reaches(1)).unwrap();
}

#[apply(on_every_store)]
async fn a_letter_and_a_timer_pass_hundreds_of_recipients_whose_letters_hang(place: &Place) {
    let store = place.open_with(bank().with::<Sloth>()).await;
    send_slow_letters(&store, 400, 3, DAY).await;
    send_letter_and_timer(&store).await;
}

#[tokio::test(start_paused = true)]
async fn among_more_slow_recipients_than_run_at_once_each_gets_its_turn_in_order() {
    let (recipients, letters) = (2500, 6);
    let store = bank().with::<Sloth>().open("memory:").await.unwrap();
    send_slow_letters(&store, recipients, letters, 400 * MS).await;
    sleep(SECOND).await;
    let began = Instant::now();
    send_letter_and_timer(&store).await;
    assert!(began.elapsed() < SECOND, "{:?}", began.elapsed());
    for key in 0..recipients {
        store.get::<Sloth>(key).reaches(letters).await.unwrap();
    }
    assert!(dead_letters(&store).await.is_empty());
}

#[apply(on_every_store)]
async fn a_method_that_computes_leaves_other_mail_to_the_other_worker(place: &Place) {
    let (key, has_begun, (_end, ended)) =
        (place.folder.path().display(), Arc::<Notify>::default(), mpsc::channel());
    GATES.lock().push((key.to_string(), has_begun.clone(), ended));
    let store = place.open_with(bank().with::<Sloth>()).await;
    store.get::<Sloth>(key).mail().compute().await.unwrap();
    has_begun.notified().await;
    let [account] = accounts(&store).await;
    account.mail().deposit(1).await.unwrap();
    account.reaches(1).await.unwrap();
}
