//! The indexes that a type declares, and the keys that they give for a state.

use std::panic::{self, AssertUnwindSafe};

use super::key::{Encoder, Key, MOST_KEY_BYTES};
use crate::store::Storable;
use crate::store::catalog::{IndexKeys, Signature};
use crate::store::stored::IndexVisitor;
use crate::{Error, Result};

impl<'a, T> IndexVisitor<'a, T> {
    /// Visits one `#[index]`, whose method is `keys`.
    pub fn visit<K: Key, I: IntoIterator<Item = K>>(
        &mut self,
        (name, version, is_unique): (&'static str, u32, bool),
        keys: impl FnOnce(&'a T) -> I,
    ) {
        let position = self.visited;
        self.visited += 1;
        let Some(state) = self.state else {
            let key_type = K::type_name().into();
            return self.signatures.push(Signature {
                name: name.into(),
                version,
                key_type,
                is_unique,
            });
        };
        let before = self.keys.len();
        let listed = panic::catch_unwind(AssertUnwindSafe(|| {
            keys(state).into_iter().try_for_each(|key| {
                let mut encoder = Encoder::default();
                key.encode(&mut encoder);
                self.keys.push((position, checked(encoder, name)?.into()));
                Ok(())
            })
        }));
        if let Err(error) = listed.unwrap_or_else(|panic| Err(Error::panicked_in(name, &*panic))) {
            self.keys.truncate(before);
            self.failures.push((position, error));
        }
    }
}

/// The bytes of a key for the index `name`, unless that is too long.
pub(super) fn checked(Encoder { bytes, size }: Encoder, name: &str) -> Result<Vec<u8>> {
    if size <= MOST_KEY_BYTES {
        return Ok(bytes);
    }
    Err(Error::misuse(format_args!(
        "a key for `{name}` is too long: it has {size} bytes, and the limit is {MOST_KEY_BYTES} (1 KiB)"
    )))
}

fn visit<T: Storable>(state: Option<&T>) -> IndexVisitor<'_, T> {
    let (signatures, keys, failures) = Default::default();
    let mut visitor = IndexVisitor { state, visited: 0, signatures, keys, failures };
    T::__visit_indexes(&mut visitor);
    visitor
}

pub(in crate::store) fn signatures<T: Storable>() -> Vec<Signature> {
    visit::<T>(None).signatures
}

/// The keys of `state`, and the position of each index that can give none, with the cause.
pub(super) fn keys_of<T: Storable>(state: &T) -> (IndexKeys, Vec<(usize, Error)>) {
    let IndexVisitor { mut keys, failures, .. } = visit(Some(state));
    keys.sort_unstable();
    keys.dedup();
    (keys, failures)
}
