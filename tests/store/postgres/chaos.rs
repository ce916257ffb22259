//! Three processes are killed, frozen and resumed, while their server crashes or fails over, or has
//! their statements cancelled behind a pooler.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use adya::history::{Interner, Mop, Op, OpType, ReadValue, Scalar};
use adya::{History, Opts, Report, Valid, Workload};
use tokio::signal::unix;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, block_in_place};

use super::deployment::{Pair, Pooler, cancel_statements};
use crate::crashes::{Reports, clients};
use crate::support::child::{arguments, report, signal};
use crate::support::*;

const TIMEOUT: Duration = SECOND;
/// For getting on after one blow. It tells a hang from a run that is long because the host is busy.
const RECOVERY_LIMIT: Duration = Duration::from_secs(60);
/// The checks that a history depends on. Each has a control without it.
const CHECKS: [Check; 5] =
    [Check::Reads("states"), Check::Absences, Check::Ranges, Check::Readers, Check::Invalidation];

/// Children that run one test, and all that they report.
struct Troop {
    test: &'static str,
    arguments: [String; 2],
    children: Vec<(u32, JoinHandle<()>)>,
    sender: mpsc::UnboundedSender<(u32, String)>,
    receiver: mpsc::UnboundedReceiver<(u32, String)>,
    lines: Vec<String>,
}

impl Troop {
    fn start(test: &'static str, arguments: [String; 2]) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        let mut troop =
            Self { test, arguments, children: Vec::new(), sender, receiver, lines: Vec::new() };
        (0..3).for_each(|_| troop.recruit());
        troop
    }

    fn recruit(&mut self) {
        let mut child = Child::start(self.test, &self.arguments.each_ref().map(String::as_str));
        let (id, sender) = (child.id(), self.sender.clone());
        let listen = async move {
            while let Some(line) = child.next().await {
                sender.send((id, line)).unwrap();
            }
        };
        self.children.push((id, tokio::spawn(listen)));
    }

    async fn kill(&mut self, at: usize) {
        let (id, listener) = self.children.remove(at);
        signal(id, "KILL");
        listener.await.unwrap();
    }

    /// Until each child but `except` has had some more blocks acknowledged.
    async fn progress(&mut self, except: Option<u32>) {
        self.lines
            .extend(std::iter::from_fn(|| self.receiver.try_recv().ok()).map(|(_, line)| line));
        let others = self.children.iter().map(|(id, _)| *id).filter(|id| Some(*id) != except);
        let mut counts: HashMap<_, _> = others.map(|id| (id, 0)).collect();
        let deadline = tokio::time::Instant::now() + RECOVERY_LIMIT;
        while counts.values().any(|count| *count < 12) {
            let next = tokio::time::timeout_at(deadline, self.receiver.recv()).await;
            let (id, line) = next.unwrap_or_else(|_| panic!("no progress: {counts:?}")).unwrap();
            counts.entry(id).and_modify(|count| *count += u32::from(line.contains("acknowledged")));
            self.lines.push(line);
        }
    }

    async fn disband(mut self) -> Vec<String> {
        while !self.children.is_empty() {
            self.kill(0).await;
        }
        self.lines
            .extend(std::iter::from_fn(|| self.receiver.try_recv().ok()).map(|(_, line)| line));
        self.lines
    }

    /// After each blow, all who can must get on. `strike` deals one to the database.
    async fn endure(mut self, mut strike: impl FnMut()) -> Vec<String> {
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..quick_or_long(5, 100) {
            self.progress(None).await;
            let at = random.usize(..3);
            match (round % 5, self.children[at].0) {
                (0 | 2, _) => {
                    self.kill(at).await;
                    self.recruit();
                }
                (1 | 3, id) => {
                    signal(id, "STOP");
                    self.progress(Some(id)).await;
                    signal(id, "CONT");
                }
                _ => block_in_place(&mut strike),
            }
        }
        self.progress(None).await;
        self.disband().await
    }
}

#[derive(Clone, Copy)]
enum Trouble {
    Crashes,
    /// To a synchronous standby.
    Failovers,
    /// Every few milliseconds, behind a pooler in transaction mode.
    Cancellations,
}

/// Gives `judge` the URL, and all that children who run `test` have reported.
fn endure(
    trouble: Trouble,
    (test, argument): (&'static str, String),
    judge: impl AsyncFnOnce(String, Vec<String>) + Send + 'static,
) {
    let Some(server) = Server::start("", &[]) else { return };
    run(async move || {
        let database = server.database();
        let troop = |url: &str| Troop::start(test, [url.into(), argument]);
        match trouble {
            Trouble::Crashes => {
                let url = server.url(&database);
                let lines = troop(&url).endure(|| server.control("restart")).await;
                judge(url, lines).await;
            }
            Trouble::Failovers => {
                let mut pair = Pair::synchronous(server);
                let url = pair.url(&database);
                let lines = troop(&url).endure(|| pair.fail_over_and_rebuild()).await;
                judge(url, lines).await;
            }
            Trouble::Cancellations => {
                let Some(pooler) = Pooler::start(&server, "transaction", 4) else { return };
                let (url, direct) = (pooler.url(&database), server.url(&database));
                // Making the tables takes longer than any statement is left alone.
                bank().open(&url).await.unwrap();
                let canceller = cancel_statements(&direct).await;
                let lines = troop(&url).endure(|| ()).await;
                drop(canceller);
                judge(url, lines).await;
            }
        }
    });
}

macro_rules! under_each_trouble {
    (fn $name:ident $arguments:tt $body:block) => {
        fn $name $arguments $body

        mod $name {
            use super::{Trouble, $name};

            #[test]
            fn crashes() { $name(Trouble::Crashes) }
            #[test]
            fn failovers() { $name(Trouble::Failovers) }
            #[test]
            fn cancellations() { $name(Trouble::Cancellations) }
        }
    };
}

#[apply(under_each_trouble)]
fn each_letter_timer_and_id_takes_effect_once_and_mail_keeps_its_order(trouble: Trouble) {
    endure(
        trouble,
        ("crashes::take_steps", TIMEOUT.as_millis().to_string()),
        async |url, lines| {
            let mut reports = Reports::default();
            lines.iter().for_each(|line| reports.add(line));
            reports.assert_kept(&clients().open(&url).await.unwrap()).await;
        },
    );
}

#[derive(Clone, Serialize, Deserialize)]
enum Access {
    Read(i64, Option<Vec<i64>>),
    Append(i64, i64),
}

#[derive(Serialize, Deserialize)]
struct Event {
    nanos: u128,
    client: i64,
    kind: String,
    accesses: Vec<Access>,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "other tests run it as a child process"]
async fn append_to_lists() {
    let Some([url, skipped]) = arguments() else { return };
    let disk = Disk::default();
    let skipped = skipped.parse().ok().map(|at: usize| CHECKS[at]);
    skipped.into_iter().for_each(|check| disk.skip(check));
    // A control has only the kind of list that its check protects.
    let is_range = |key: i64| skipped.map_or(key % 3 == 0, |check| check == Check::Ranges);
    // Each write catches a process up, so a reader is seldom behind unless its process has been idle.
    let falls_behind = skipped == Some(Check::Readers);
    let builder = bank().with::<index_list::Element>().timeout(TIMEOUT);
    let store = open_when_possible(disk.under(builder), &url).await;
    let now = || UNIX_EPOCH.elapsed().unwrap();
    let client = async |client: i64| {
        let tell = |kind: &str, accesses: &[Access]| {
            let event = Event {
                nanos: now().as_nanos(),
                client,
                kind: kind.into(),
                accesses: accesses.into(),
            };
            report(serde_json::to_string(&event).unwrap());
        };
        let (mut random, mut element) = (fastrand::Rng::with_seed(client as u64), client << 24);
        loop {
            // New keys now and then keep the lists short.
            let (first_key, only_reads) = (now().as_secs() as i64 * 4, random.u8(..3) == 0);
            let mut accesses = Vec::new();
            for _ in 0..random.usize(1..=4) {
                let key = first_key + random.i64(-2..4);
                element += 1;
                let reads = only_reads || random.bool();
                accesses.push(if reads {
                    Access::Read(key, None)
                } else {
                    Access::Append(key, element)
                });
            }
            if falls_behind && only_reads {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            tell("invoked", &accesses);
            match atomic(|| perform(&store, accesses.clone(), is_range)).await {
                Ok(done) => tell("acknowledged", &done),
                Err(Error::InDoubt(_)) => tell("in doubt", &accesses),
                Err(Error::Store(_)) => tell("failed", &accesses),
                Err(error) => tell(&error.to_string(), &accesses),
            }
        }
    };
    let clients = if falls_behind { 1 } else { 3 };
    join_all((0..clients).map(|index| client(i64::from(std::process::id()) * 4 + index))).await;
}

/// A list is a range of an index, or else one state.
async fn perform(
    store: &Store,
    mut accesses: Vec<Access>,
    is_range: impl Fn(i64) -> bool,
) -> Result<Vec<Access>> {
    for access in &mut accesses {
        match access {
            Access::Read(key, list) if is_range(*key) => {
                *list = Some(index_list::read(store, *key).await?);
            }
            Access::Append(key, element) if is_range(*key) => {
                index_list::append(store, *key, *element).await?;
            }
            Access::Read(key, list) => *list = Some(store.get::<Account>(key).notes().await?),
            Access::Append(key, element) => store.get::<Account>(key).note(*element).await?,
        }
    }
    Ok(accesses)
}

fn check(lines: &[String]) -> Report {
    let mut events: Vec<Event> =
        lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    events.sort_by_key(|event| event.nanos);
    let last: HashMap<_, _> = events.iter().map(|event| (event.client, event)).collect();
    let cut_short =
        last.values().filter(|event| event.kind == "invoked").map(|event| (*event, "in doubt"));
    let mut names = Interner::default();
    let mut name = |number: &i64| names.intern(Scalar::Int(*number));
    let all = events.iter().map(|event| (event, &*event.kind)).chain(cut_short);
    let ops = (0..).zip(all).map(|(index, (event, kind))| {
        let micro_op = |access: &Access| match access {
            Access::Append(key, element) => Mop::Append { key: name(key), value: name(element) },
            Access::Read(key, None) => Mop::Read { key: name(key), value: ReadValue::Nil },
            Access::Read(key, Some(list)) => Mop::Read {
                key: name(key),
                value: ReadValue::List(list.iter().map(&mut name).collect()),
            },
        };
        let kind = match kind {
            "invoked" => OpType::Invoke,
            "acknowledged" => OpType::Ok,
            "failed" => OpType::Fail,
            "in doubt" => OpType::Info,
            error => panic!("{error}"),
        };
        let value = event.accesses.iter().map(micro_op).collect();
        Op { index, kind, process: Some(event.client), value, time: None }
    });
    let history = History::from_ops(ops.collect(), names);
    let options = Opts {
        models: vec!["strict-serializable".into()],
        timeout: 60 * SECOND,
        ..Opts::default()
    };
    adya::check(&history, Workload::ListAppend, &options)
}

#[apply(under_each_trouble)]
fn their_blocks_are_strictly_serializable(trouble: Trouble) {
    endure(trouble, ("postgres::chaos::append_to_lists", "none".into()), async |_, lines| {
        let report = check(&lines);
        assert_eq!(report.valid, Valid::True, "{:?}", report.anomaly_types);
    });
}

#[test]
fn they_are_not_without_any_one_of_the_checks() {
    for (at, skipped) in CHECKS.into_iter().enumerate() {
        let Some(place) = Place::new(Kind::Postgres) else { return };
        run(async move || {
            // Some anomalies need a race, so a control may have to run more than once.
            for _ in 0..20 {
                let arguments = [place.url.clone(), at.to_string()];
                let mut troop = Troop::start("postgres::chaos::append_to_lists", arguments);
                for _ in 0..5 {
                    troop.progress(None).await;
                }
                if check(&troop.disband().await).valid == Valid::False {
                    return;
                }
                place.sql("TRUNCATE transactors_states, transactors_index_entries");
            }
            panic!("nothing went wrong without {skipped:?}");
        });
    }
}

#[tokio::test]
#[ignore = "another test runs it as a child process"]
async fn freeze_with_the_lock() {
    let Some([url]) = arguments() else { return };
    let disk = Disk::default();
    let store = disk.under(bank().timeout(2 * TIMEOUT)).open(&url).await.unwrap();
    let [account] = accounts(&store).await;
    // After its second loss, it takes the lock before it writes.
    let runs = AtomicUsize::new(0);
    let deposit = atomic(|| async {
        let balance = account.deposit(100).await?;
        if runs.fetch_add(1, SeqCst) < 2 {
            report("ready");
            std::future::pending::<()>().await;
        }
        Ok(balance)
    });
    let mut deposit = std::pin::pin!(deposit);
    disk.hold();
    tokio::select! {
        () = disk.has_write_waiting() => {}
        ended = &mut deposit => panic!("{ended:?}"),
    }
    let mut thawed = unix::signal(unix::SignalKind::user_defined1()).unwrap();
    report("locked");
    signal(std::process::id(), "STOP");
    // A stop reaches the threads one by one, so this one may run on for a moment.
    thawed.recv().await;
    disk.release(Fault::None);
    report(deposit.await.is_ok());
}

#[apply(on_postgres)]
async fn one_that_freezes_with_the_lock_holds_others_up_for_a_while_and_overwrites_nothing(
    place: &Place,
) {
    let mut child = Child::start("postgres::chaos::freeze_with_the_lock", &[&place.url]);
    let [account] = accounts(&place.open().await).await;
    for _ in 0..2 {
        assert_eq!(child.next().await.unwrap(), "ready");
        account.deposit(1).await.unwrap();
    }
    assert_eq!(child.next().await.unwrap(), "locked");
    assert_eq!(account.deposit(1).await.unwrap(), 3);
    signal(child.id(), "CONT");
    signal(child.id(), "USR1");
    let has_deposited: bool = child.next().await.unwrap().parse().unwrap();
    assert_eq!(account.balance().await.unwrap(), if has_deposited { 103 } else { 3 });
}
