//! A child process is killed under load, or runs out of room.

use std::collections::HashSet;

use crate::support::child::{arguments, report, signal};
use crate::support::*;

pub const CLIENTS: usize = 8;

/// What each client's block does, in every way that there is. Each should take effect once a step.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Client {
    steps: i64,
}

#[transactor(stored = "client")]
impl Client {
    pub async fn step(&mut self, cx: &Context<Self>) -> Result<i64> {
        self.steps += 1;
        let (key, store) = (cx.key(), cx.store());
        let account = |kind| store.get::<Account>(format!("{kind} {key}"));
        store.get::<Account>("hot").deposit(1).await?;
        account("called").deposit(1).await?;
        account("mailed").mail().count_on(self.steps).await?;
        account("timed").timer(self.steps).after(MS * (self.steps as u32 % 20)).deposit(1).await?;
        store.outbox("steps").push((key.to_owned(), self.steps)).await?;
        Ok(self.steps)
    }

    pub fn steps(&self) -> i64 {
        self.steps
    }
}

pub fn clients() -> StoreBuilder {
    bank().with::<Client>()
}

/// Takes the step after the last, however often and wherever that is tried.
pub async fn take_step(store: &Store, key: usize) -> Result<i64> {
    let client = store.get::<Client>(key);
    let step = client.steps().await? + 1;
    assert_eq!(store.once(format!("{key} {step}"), || client.step()).await?, step);
    Ok(step)
}

/// Checks that each step has had each of its effects once. Returns how many each client has taken.
pub async fn assert_whole(store: &Store) -> Vec<i64> {
    let mut all = Vec::new();
    for key in 0..CLIENTS {
        let steps = store.get::<Client>(key).steps().await.unwrap();
        for kind in ["called", "mailed", "timed"] {
            let account = store.get::<Account>(format!("{kind} {key}"));
            assert_eq!(account.reaches(steps).await.unwrap(), steps, "{kind} {key}");
        }
        all.push(steps);
    }
    assert_eq!(store.get::<Account>("hot").balance().await.unwrap(), all.iter().sum::<i64>());
    assert!(dead_letters(store).await.is_empty());
    all
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "other tests run it as a child process"]
async fn take_steps() {
    let Some([url, timeout]) = arguments() else { return };
    let builder = clients().timeout(MS * timeout.parse().unwrap()).cache(10);
    let store = open_when_possible(builder, &url).await;
    let client = async |key| loop {
        match take_step(&store, key).await {
            Ok(step) => report(format_args!("acknowledged {key} {step}")),
            Err(Error::Store(_) | Error::InDoubt(_)) => sleep(10 * MS).await,
            Err(error) => report(format_args!("failed {error}")),
        }
    };
    let outbox = store.outbox::<(String, i64)>("steps");
    let delivery = outbox.deliver(|_, (key, step)| async move {
        Ok::<_, Error>(report(format_args!("delivered {key} {step}")))
    });
    let _ = tokio::join!(join_all((0..CLIENTS).map(client)), delivery);
}

/// What children that take steps have reported.
#[derive(Default)]
pub struct Reports {
    pub acknowledged: [i64; CLIENTS],
    delivered: HashSet<(String, i64)>,
}

impl Reports {
    pub fn add(&mut self, line: &str) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["acknowledged", key, step] => {
                let known = &mut self.acknowledged[key.parse::<usize>().unwrap()];
                *known = (*known).max(step.parse().unwrap());
            }
            ["delivered", key, step] => {
                self.delivered.insert((key.into(), step.parse().unwrap()));
            }
            _ => panic!("{line}"),
        }
    }

    /// No child may be running.
    pub async fn assert_kept(&mut self, store: &Store) {
        let steps = assert_whole(store).await;
        assert!(steps.iter().zip(self.acknowledged).all(|(steps, known)| *steps >= known));
        let (outbox, (sender, mut rest)) = (store.outbox("steps"), tokio::sync::mpsc::channel(1));
        let delivery =
            tokio::spawn(async move { outbox.deliver(|_, item| sender.send(item)).await });
        while (self.delivered.len() as i64) < steps.iter().sum() {
            self.delivered.insert(rest.recv().await.unwrap());
        }
        delivery.abort();
        let is_of_a_step =
            |(key, step): &(String, i64)| *step <= steps[key.parse::<usize>().unwrap()];
        assert!(self.delivered.iter().all(is_of_a_step));
    }
}

#[apply(on_lasting_stores)]
async fn whatever_instant_a_process_is_killed_at_each_block_is_whole_or_absent(place: &Place) {
    let (mut reports, mut random) = (Reports::default(), fastrand::Rng::with_seed(7));
    let mut seen = HashSet::new();
    for round in 0..quick_or_long(10, 200) {
        let mut add = |line: &str| {
            let is_repeat = line.starts_with("acknowledged") && !seen.insert(line.to_owned());
            assert!(!is_repeat, "a step was lost, and taken again: {line}");
            reports.add(line);
        };
        let mut child = Child::start("crashes::take_steps", &[&place.url, "2000"]);
        // Some are killed while they open the store, or make it.
        for _ in 0..if round % 4 == 0 { 0 } else { random.u32(1..150) } {
            add(&child.next().await.unwrap());
        }
        sleep(Duration::from_micros(random.u64(..15_000))).await;
        signal(child.id(), "KILL");
        while let Some(line) = child.next().await {
            add(&line);
        }
        // The others leave their mail and timers to the next.
        if round % 5 == 4 {
            let store = place.open_with(clients()).await;
            reports.assert_kept(&store).await;
            store.close().await.unwrap();
        }
    }
    assert!(reports.acknowledged.iter().all(|steps| *steps > 0));
}

#[tokio::test]
#[ignore = "another test runs it as a child process"]
async fn run_out_of_room() {
    let Some([url]) = arguments() else { return };
    let store = bank().open(&url).await.unwrap();
    let [account] = accounts(&store).await;
    let fill = async |round| {
        let block = atomic(|| async {
            store.outbox("padding").push("x".repeat(10_000)).await?;
            account.count_on(round).await
        });
        block.await
    };
    let (_, most) = rlimit::Resource::FSIZE.get().unwrap();
    rlimit::Resource::FSIZE.set(300_000, most).unwrap();
    let mut round = 1;
    while fill(round).await.is_ok() {
        round += 1;
    }
    assert_fails!(fill(round).await, Error::Store(_));
    assert_eq!(account.balance().await.unwrap(), round - 1);
    rlimit::Resource::FSIZE.set(most, most).unwrap();
    fill(round).await.unwrap();
    report(round);
}

#[apply(on_sqlite)]
async fn a_limit_on_the_size_of_files_gives_an_error_and_the_store_works_once_it_is_lifted(
    place: &Place,
) {
    let mut child = Child::start("crashes::run_out_of_room", &[&place.url]);
    let rounds: i64 = child.next().await.unwrap().parse().unwrap();
    assert!(child.next().await.is_none() && child.succeeds().await && rounds > 1);
    assert_eq!(
        (balances(&place.open().await).await, place.count("outbox")),
        ([rounds], rounds as usize)
    );
}
