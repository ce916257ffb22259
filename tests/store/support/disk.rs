//! A store's database, under the test's control.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::watch;
use transactors::__private::{Check, Fault, Faults};
use transactors::StoreBuilder;

#[derive(Clone, Default)]
pub struct Disk(watch::Sender<State>);

#[derive(Default)]
struct State {
    is_held: bool,
    is_writing: bool,
    /// For the next write, and for all after it.
    next: Option<Fault>,
    always: Option<Fault>,
    writes: usize,
    reads: usize,
    fails_reads: bool,
    read_delay: Option<Duration>,
    skipped: Option<Check>,
    clock_step: Duration,
}

impl Disk {
    pub fn under(&self, builder: StoreBuilder) -> StoreBuilder {
        builder.__faults(Arc::new(self.clone()))
    }

    /// Keeps the next write waiting.
    pub fn hold(&self) {
        self.0.send_modify(|state| state.is_held = true);
    }

    pub async fn has_write_waiting(&self) {
        self.0.subscribe().wait_for(|state| state.is_writing).await.unwrap();
    }

    /// Decides the fate of the next write, or of the one that waits.
    pub fn release(&self, fault: Fault) {
        self.0.send_modify(|state| (state.is_held, state.next) = (false, Some(fault)));
    }

    pub fn always(&self, fault: Fault) {
        self.0.send_modify(|state| state.always = Some(fault));
    }

    pub fn fail_reads(&self, fails: bool) {
        self.0.send_modify(|state| state.fails_reads = fails);
    }

    pub fn delay_reads(&self, delay: Duration) {
        self.0.send_modify(|state| state.read_delay = Some(delay));
    }

    pub fn skip(&self, check: Check) {
        self.0.send_modify(|state| state.skipped = Some(check));
    }

    pub fn step_clock(&self, ahead: Duration) {
        self.0.send_modify(|state| state.clock_step += ahead);
    }

    pub fn writes(&self) -> usize {
        self.0.borrow().writes
    }

    pub async fn has_had_writes(&self, count: usize) {
        self.0.subscribe().wait_for(|state| state.writes >= count).await.unwrap();
    }

    pub fn reads(&self) -> usize {
        self.0.borrow().reads
    }
}

impl Faults for Disk {
    fn write(&self) -> BoxFuture<'static, Fault> {
        let disk = self.0.clone();
        Box::pin(async move {
            disk.send_modify(|state| state.is_writing = true);
            drop(disk.subscribe().wait_for(|state| !state.is_held).await);
            let mut fault = None;
            disk.send_modify(|state| {
                (state.is_writing, state.writes) = (false, state.writes + 1);
                fault = state.next.take().or(state.always);
            });
            fault.unwrap_or(Fault::None)
        })
    }

    fn read(&self) -> BoxFuture<'static, bool> {
        self.0.send_modify(|state| state.reads += 1);
        let State { fails_reads, read_delay, .. } = *self.0.borrow();
        Box::pin(async move {
            if let Some(delay) = read_delay {
                tokio::time::sleep(delay).await;
            }
            !fails_reads
        })
    }

    fn skipped(&self) -> Option<Check> {
        self.0.borrow().skipped
    }

    fn clock_step(&self) -> Duration {
        self.0.borrow().clock_step
    }
}
