//! Cron timers, `if_absent`, `due` and `now`, for transactors in memory and stored ones.

use std::time::SystemTime;

use jiff::Timestamp;

use crate::support::*;

const BERLIN: &str = "Europe/Berlin";
const HOUR: Duration = Duration::from_secs(3600);

macro_rules! bell {
    ($name:ident $(, $($stored:tt)+)?) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        struct $name(Vec<SystemTime>);

        #[transactor$(($($stored)+))?]
        impl $name {
            #[mail]
            pub fn ring(&mut self, cx: &Context<Self>) {
                self.0.push(cx.now());
            }

            pub async fn rung(&self, times: usize) -> Result<Vec<SystemTime>> {
                wait_until(self.0.len() >= times).await.map(|()| self.0.clone())
            }
        }
    };
}

bell!(Bell);
bell!(StoredBell, stored = "bell");

fn bells() -> StoreBuilder {
    Store::builder().with::<StoredBell>()
}

/// Runs a test under a paused clock, on a transactor of each kind.
macro_rules! on_both_bells {
    (async fn $name:ident($bell:ident: _) $body:block) => {
        mod $name {
            use super::*;

            #[tokio::test(start_paused = true)]
            async fn in_memory() {
                let $bell = BellRef::new(Bell::default());
                $body
            }

            #[tokio::test(start_paused = true)]
            async fn stored() {
                let $bell = bells().open("memory:").await.unwrap().get::<StoredBell>("");
                $body
            }
        }
    };
}

fn time(text: &str) -> SystemTime {
    text.parse::<Timestamp>().unwrap().try_into().unwrap()
}

/// To the minute, in UTC, without the year.
fn show(times: &[SystemTime]) -> Vec<String> {
    times.iter().map(|time| Timestamp::try_from(*time).unwrap().to_string()[5..16].into()).collect()
}

/// The first `$count` firings after `$start`.
macro_rules! firings {
    ($bell:ident, $start:expr, $expression:expr, $count:expr) => {{
        let before = $bell.rung(0).await.unwrap().len() + 1;
        $bell.timer("t").at(time($start)).ring().await.unwrap();
        $bell.rung(before).await.unwrap();
        $bell.timer("t").cron($expression, BERLIN).ring().await.unwrap();
        show(&$bell.rung(before + $count).await.unwrap()[before..])
    }};
}

#[apply(on_both_bells)]
async fn a_time_that_summer_time_skips_or_repeats_fires_once(bell: _) {
    let spring = firings!(bell, "2060-03-26T12:00Z", "30 2 * * *", 3);
    assert_eq!(spring, ["03-27T01:30", "03-28T01:00", "03-29T00:30"]);
    let autumn = firings!(bell, "2060-10-29T12:00Z", "30 2 * * *", 3);
    assert_eq!(autumn, ["10-30T00:30", "10-31T00:30", "11-01T01:30"]);
    let several = firings!(bell, "2061-10-29T12:00Z", "0,30 2-3 * * *", 5);
    assert_eq!(
        several,
        ["10-30T00:00", "10-30T00:30", "10-30T02:00", "10-30T02:30", "10-31T01:00"]
    );
}

#[apply(on_both_bells)]
async fn an_hourly_job_goes_on_through_both_changes(bell: _) {
    let spring = firings!(bell, "2060-03-27T23:30Z", "15 * * * *", 3);
    assert_eq!(spring, ["03-28T00:15", "03-28T01:15", "03-28T02:15"]);
    let autumn = firings!(bell, "2060-10-30T23:30Z", "15 * * * *", 3);
    assert_eq!(autumn, ["10-31T00:15", "10-31T01:15", "10-31T02:15"]);
}

#[apply(on_both_bells)]
async fn a_bad_expression_or_zone_is_misuse_and_leaves_the_timer_as_it_was(bell: _) {
    let timer = bell.timer("t");
    timer.after(DAY).ring().await.unwrap();
    let (due, long) = (timer.due().await.unwrap(), "1,".repeat(1000));
    for (expression, zone, why) in [
        ("61 * * * *", "UTC", "61 * * * *"),
        ("", "UTC", "cron expression"),
        ("0 0 0 * * * 2030", "UTC", "cron expression"),
        ("0 0 30 2 *", "UTC", "no day fits"),
        ("0 3 * * *", "Europe/Berlim", "Europe/Berlim"),
        ("0 3 * * *", "../../etc/passwd", "not a time zone"),
        (&long, "UTC", "1 KiB"),
    ] {
        assert_fails!(timer.cron(expression, zone).ring().await, Error::Misuse(_), why);
    }
    assert_eq!(timer.due().await.unwrap(), due);
}

#[apply(on_both_bells)]
async fn if_absent_leaves_a_pending_timer_alone_and_due_tells_when_it_fires(bell: _) {
    let timer = bell.timer("t").if_absent();
    assert_eq!(timer.due().await.unwrap(), None);
    timer.every(DAY).ring().await.unwrap();
    let due = timer.due().await.unwrap().unwrap();
    for _ in 0..5 {
        sleep(5 * HOUR).await;
        timer.every(DAY).ring().await.unwrap();
    }
    let is_near = |time: SystemTime, due: SystemTime| (due - 5 * MS..due + 5 * MS).contains(&time);
    let [rung] = bell.rung(0).await.unwrap()[..] else { panic!() };
    assert!(is_near(rung, due) && is_near(timer.due().await.unwrap().unwrap(), due + DAY));
    assert!(timer.cancel().await.unwrap() && timer.due().await.unwrap().is_none());
}

#[apply(on_lasting_stores)]
async fn after_a_week_with_no_process_it_fires_once_and_then_keeps_to_its_times(place: &Place) {
    let store = place.open_with(bells()).await;
    let timer = store.get::<StoredBell>("").timer("t");
    // Twelve hours away, so that the test meets none of its times.
    let hour = (Timestamp::try_from(store.now()).unwrap().as_second() / 3600 + 12) % 24;
    let expression = format!("0 {hour} * * *");
    timer.cron(&expression, "UTC").ring().await.unwrap();
    let due = timer.due().await.unwrap().unwrap();
    store.close().await.unwrap();

    let disk = Disk::default();
    disk.step_clock(7 * DAY);
    let bell = place.open_with(disk.under(bells())).await.get::<StoredBell>("");
    bell.timer("t").if_absent().cron(&expression, "UTC").ring().await.unwrap();
    assert_eq!(bell.rung(1).await.unwrap().len(), 1);
    assert_eq!(bell.timer("t").due().await.unwrap(), Some(due + 7 * DAY));
    disk.step_clock(DAY);
    assert_eq!(bell.rung(2).await.unwrap().len(), 2);
    assert_eq!(bell.timer("t").due().await.unwrap(), Some(due + 8 * DAY));
}

#[tokio::test(start_paused = true)]
async fn the_time_of_a_store_in_memory_follows_a_paused_clock() {
    let store = bells().open("memory:").await.unwrap();
    let began = store.now();
    sleep(DAY).await;
    assert!((began + DAY..began + DAY + 5 * MS).contains(&store.now()));
    let (bell, soon) = (store.get::<StoredBell>(""), store.now() + Duration::from_micros(1));
    bell.timer("t").at(soon).ring().await.unwrap();
    assert!((soon..soon + 5 * MS).contains(&bell.rung(1).await.unwrap()[0]));
}
