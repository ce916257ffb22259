//! What the library reports through the `metrics` crate. Without that feature, all of it is empty.
//!
//! `docs/operating.md` lists the names. No label holds a key.
#![cfg_attr(not(feature = "metrics"), allow(unused_variables))]

use std::time::Duration;

use crate::{Error, StoreErrorKind};

macro_rules! report {
    ($($statement:tt)+) => {
        #[cfg(feature = "metrics")]
        {
            #[allow(unused_imports, reason = "each use needs only some")]
            use metrics::{counter, describe_counter, describe_gauge, describe_histogram, histogram};
            $($statement)+
        }
    };
}

#[inline(always)]
pub(crate) fn count_end(has_failed: bool) {
    report!(match has_failed {
        false => counter!("transactors_commits_total").increment(1),
        true => counter!("transactors_failures_total").increment(1),
    });
}

pub(crate) fn count_rerun(cause: &'static str) {
    // A label that is no literal takes an allocation, which a program without a recorder is spared.
    report!(if is_recorded() {
        counter!("transactors_reruns_total", "cause" => cause).increment(1);
    });
}

#[inline(always)]
pub(crate) fn count_cache_lookup(is_hit: bool) {
    report!(match is_hit {
        true => counter!("transactors_cache_hits_total").increment(1),
        false => counter!("transactors_cache_misses_total").increment(1),
    });
}

pub(crate) fn record_batch(clusters: usize, took: Duration) {
    report!(
        histogram!("transactors_batch_size").record(clusters as f64);
        histogram!("transactors_batch_duration_seconds").record(took);
    );
}

pub(crate) fn count_dead_letter() {
    report!(counter!("transactors_dead_letters_total").increment(1));
}

/// For an error that so many blocks get. Any but a store's is left out.
pub(crate) fn count_store_errors(error: &Error, blocks: u64) {
    let kind = match error.store_kind() {
        Some(StoreErrorKind::Unavailable) => "unavailable",
        Some(StoreErrorKind::Rejected) => "rejected",
        Some(StoreErrorKind::Duplicate) => "duplicate",
        Some(StoreErrorKind::NotFound) => "not_found",
        Some(StoreErrorKind::Undecodable) => "undecodable",
        Some(StoreErrorKind::NewerVersion) => "newer_version",
        Some(StoreErrorKind::Setup) => "setup",
        None if matches!(error, Error::InDoubt(_)) => "in_doubt",
        None => return,
    };
    report!(counter!("transactors_store_errors_total", "kind" => kind).increment(blocks));
}

/// Counts an error on its way to one block.
pub(crate) fn counted(error: Error) -> Error {
    count_store_errors(&error, 1);
    error
}

#[cfg(feature = "metrics")]
pub(crate) fn set_backlog(kind: &'static str, name: &str, size: u64, age: Duration) {
    let labels = [("kind", kind.to_owned()), ("name", name.to_owned())];
    metrics::gauge!("transactors_backlog_size", &labels).set(size as f64);
    metrics::gauge!("transactors_backlog_age_seconds", &labels).set(age);
}

/// Whether a recorder is installed. Without one, a gauge does not even convert its value.
#[cfg(feature = "metrics")]
pub(crate) fn is_recorded() -> bool {
    struct Probe<'a>(&'a mut bool);

    impl metrics::IntoF64 for Probe<'_> {
        fn into_f64(self) -> f64 {
            *self.0 = true;
            1.0
        }
    }

    let mut is_recorded = false;
    metrics::gauge!("transactors_up").set(Probe(&mut is_recorded));
    is_recorded
}

/// Gives the recorder a line of help for each name.
pub(crate) fn describe() {
    report!(
        describe_counter!("transactors_commits_total", "Blocks that have committed.");
        describe_counter!("transactors_failures_total", "Blocks that have ended with their own error.");
        describe_counter!("transactors_reruns_total", "Attempts that were undone and run again.");
        describe_counter!("transactors_cache_hits_total", "States that were found in memory.");
        describe_counter!("transactors_cache_misses_total", "States that had to be loaded.");
        describe_counter!("transactors_dead_letters_total", "Stored mail and jobs that have failed.");
        describe_counter!("transactors_store_errors_total", "Errors that a store has given to blocks.");
        describe_histogram!("transactors_batch_size", "Blocks in one database transaction.");
        describe_histogram!("transactors_batch_duration_seconds", "The time to write and sync one.");
        describe_gauge!("transactors_backlog_size", "What waits in the store.");
        describe_gauge!("transactors_backlog_age_seconds", "How long the oldest of that has waited.");
        describe_gauge!("transactors_up", "Always 1.");
    );
}
