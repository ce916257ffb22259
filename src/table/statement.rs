//! The application's own SQL, which a batch carries beside its rows.

use std::sync::Arc;
use std::time::SystemTime;

use super::Text;
use crate::{Error, Result, StoreErrorKind};

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) text: &'static str,
    /// The values of `$1`, `$2` and so on.
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) expected_rows: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Parameter {
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    Text(Text),
    Bytes(Arc<[u8]>),
    Time(SystemTime),
}

impl Statement {
    pub(crate) fn bytes(&self) -> usize {
        let bytes = |parameter: &Parameter| match parameter {
            Parameter::Text(text) => text.len(),
            Parameter::Bytes(bytes) => bytes.len(),
            _ => size_of::<Parameter>(),
        };
        self.text.len() + self.parameters.iter().map(bytes).sum::<usize>()
    }

    pub(crate) fn check_rows(&self, changed: u64) -> Result<()> {
        match self.expected_rows.filter(|expected| *expected != changed) {
            None => Ok(()),
            Some(expected) => Err(Error::store(
                StoreErrorKind::Rejected,
                format_args!(
                    "it has changed {changed} rows, and was expected to change {expected}"
                ),
            )),
        }
    }

    /// Names the statement in its error. The values are left out, since they may be private.
    pub(crate) fn explain(&self, error: Error) -> Error {
        error.context(format_args!("the statement {:?}", self.text))
    }
}
