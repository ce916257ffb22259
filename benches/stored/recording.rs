//! What a recorder of metrics costs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::load::{Bench, Workload};
use crate::{heading, row};

const SAMPLE: Duration = Duration::from_secs(2);
const ACCOUNTS: u32 = 10_000;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// A recorder cannot be taken out again, so this one acts like none while it is off.
struct Switched(PrometheusRecorder);

impl Recorder for Switched {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        if IS_ON.load(Relaxed) { self.0.register_counter(key, metadata) } else { Counter::noop() }
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        if IS_ON.load(Relaxed) { self.0.register_gauge(key, metadata) } else { Gauge::noop() }
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        if IS_ON.load(Relaxed) {
            self.0.register_histogram(key, metadata)
        } else {
            Histogram::noop()
        }
    }
}

pub fn compare() -> Result<()> {
    let recorder = Switched(PrometheusBuilder::new().build_recorder());
    metrics::set_global_recorder(recorder).map_err(|error| anyhow!("{error}"))?;
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let bench = Bench::open(&format!("sqlite:{}", folder.path().join("store.db").display()))?;
    bench.fill(ACCOUNTS)?;
    let rate = |is_on| {
        IS_ON.store(is_on, Relaxed);
        let rate = bench.rate(Workload::Transfer(ACCOUNTS), 256, SAMPLE);
        IS_ON.store(false, Relaxed);
        rate
    };
    heading("Transfers on SQLite, with a recorder", "Without");
    row("256 clients, Prometheus", || rate(true), || rate(false))
}
