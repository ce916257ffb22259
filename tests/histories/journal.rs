//! Records transactions in real-time order, in the form that `adya` checks.

use std::time::Duration;

use adya::history::{Interner, Mop, Op, OpType, ReadValue, Scalar};
use adya::{History, Opts, Report, Workload};
use parking_lot::Mutex;
use transactors::Result;

use crate::store::Access;

/// What a transaction returns when it rolls itself back on purpose.
#[derive(Debug)]
pub struct Refused;

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("refused on purpose")
    }
}

impl std::error::Error for Refused {}

#[derive(Default)]
pub struct Journal(Mutex<Vec<(OpType, usize, Vec<Access>)>>);

impl Journal {
    /// A process runs one transaction at a time.
    pub async fn record(
        &self,
        process: usize,
        accesses: &[Access],
        transaction: impl Future<Output = Result<Vec<Access>>>,
    ) {
        self.0.lock().push((OpType::Invoke, process, accesses.to_vec()));
        let completion = match transaction.await {
            Ok(done) => (OpType::Ok, process, done),
            Err(error) if error.reason::<Refused>().is_some() => {
                (OpType::Fail, process, accesses.to_vec())
            }
            Err(error) => panic!("{accesses:?} failed: {error}"),
        };
        self.0.lock().push(completion);
    }

    pub fn committed_appends(&self) -> usize {
        let entries = self.0.lock();
        let committed = entries.iter().filter(|(kind, ..)| *kind == OpType::Ok);
        let accesses = committed.flat_map(|(.., accesses)| accesses);
        accesses.filter(|access| matches!(access, Access::Append { .. })).count()
    }

    pub fn check_strict_serializability(&self) -> Report {
        let mut names = Interner::default();
        let entries = self.0.lock();
        let ops = (0..).zip(entries.iter()).map(|(index, (kind, process, accesses))| Op {
            index,
            kind: *kind,
            process: Some(*process as i64),
            value: accesses.iter().map(|access| micro_op(access, &mut names)).collect(),
            time: None,
        });
        let history = History::from_ops(ops.collect(), names);
        let options = Opts {
            models: vec!["strict-serializable".into()],
            timeout: Duration::from_secs(60),
            ..Opts::default()
        };
        adya::check(&history, Workload::ListAppend, &options)
    }
}

fn micro_op(access: &Access, names: &mut Interner) -> Mop {
    let mut name = |number| names.intern(Scalar::Int(number));
    let key = name(access.key() as i64);
    match access {
        Access::Append { element, .. } => Mop::Append { key, value: name(*element) },
        Access::Read { list: None, .. } => Mop::Read { key, value: ReadValue::Nil },
        Access::Read { list: Some(list), .. } => {
            Mop::Read { key, value: ReadValue::List(list.iter().copied().map(name).collect()) }
        }
    }
}
