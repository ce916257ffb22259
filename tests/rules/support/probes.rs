//! State that no rollback touches, to steer attempts and to see what they did.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::watch;

use super::{leak, settle};

/// Holds tasks up until it is opened, and stays open for later attempts.
#[derive(Clone, Copy)]
pub struct Gate(&'static watch::Sender<bool>);

pub fn gate() -> Gate {
    Gate(leak(watch::Sender::new(false)))
}

impl Gate {
    pub async fn pass(self) {
        self.0.subscribe().wait_for(|open| *open).await.unwrap();
    }

    pub fn open(self) {
        self.0.send_replace(true);
    }

    pub async fn open_and_settle(self) {
        self.open();
        settle().await;
    }
}

#[derive(Clone, Copy)]
pub struct Counter(&'static AtomicUsize);

pub fn counter() -> Counter {
    Counter(leak(AtomicUsize::new(0)))
}

impl Counter {
    /// Returns the new count.
    pub fn bump(self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(self) -> usize {
        self.0.load(SeqCst)
    }
}

pub struct Log<T>(Mutex<Vec<T>>);

pub fn log<T>() -> &'static Log<T> {
    leak(Log(Mutex::default()))
}

impl<T: Clone> Log<T> {
    pub fn push(&self, entry: T) {
        self.0.lock().unwrap().push(entry);
    }

    pub fn entries(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

/// Runs its closure whenever a copy of it is dropped.
#[derive(Clone)]
pub struct OnDrop<F: Fn()>(pub F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
