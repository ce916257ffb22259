//! Values as JSON. Nothing is written that has not been read back.

mod fingerprint;
mod inspector;
mod read_back;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::{fmt, io};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::front::OpenStore;
use crate::table::Text;
use crate::{Error, Result};

pub(super) const MOST_VALUE_BYTES: usize = 16 << 20;
/// Most values are encoded without growing a buffer of this size.
const USUAL_VALUE_BYTES: usize = 1024;
const MOST_KEY_BYTES: usize = 1024;

thread_local! {
    /// The store that the handles in a value belong to, while that is encoded or decoded.
    static OWNER: RefCell<Option<Arc<OpenStore>>> = const { RefCell::new(None) };
    static HAS_MET_OUTSIDE_HANDLE: Cell<bool> = const { Cell::new(false) };
}

/// `what` is a key, an id or a name.
pub(super) fn check_key(what: &str, key: &str) -> Result<()> {
    if key.len() <= MOST_KEY_BYTES {
        return Ok(());
    }
    let (length, start) = (key.len(), &key[..key.floor_char_boundary(32)]);
    Err(Error::misuse(format_args!(
        "the {what} that begins {start:?} is too long: it has {length} bytes, and the limit is \
         {MOST_KEY_BYTES} (1 KiB)"
    )))
}

pub(super) struct Encoded<T> {
    pub(super) json: Text,
    pub(super) read_back: T,
    /// The original holds a handle that keeps a store open, or that belongs to another store.
    pub(super) has_outside_handle: bool,
}

/// `what` names the value in an error.
pub(super) fn encode<T: Serialize + DeserializeOwned>(
    store: &Arc<OpenStore>,
    value: &T,
    what: fmt::Arguments<'_>,
) -> Result<Encoded<T>> {
    let refuse = |why: &dyn fmt::Display| Error::misuse(format_args!("cannot store {what}: {why}"));
    let fingerprint = inspector::inspect(value).map_err(|why| refuse(&why))?;
    HAS_MET_OUTSIDE_HANDLE.set(false);
    let mut text = Limited(Vec::with_capacity(USUAL_VALUE_BYTES));
    within(store, || serde_json::to_writer(&mut text, value)).map_err(|why| refuse(&why))?;
    let json = Text::from(str::from_utf8(&text.0).map_err(|why| refuse(&why))?);
    let has_outside_handle = HAS_MET_OUTSIDE_HANDLE.get();
    let copy = within(store, || serde_json::from_str(&json));
    let copy = read_back::check(fingerprint, copy).map_err(|why| refuse(&why))?;
    Ok(Encoded { json, read_back: copy, has_outside_handle })
}

/// Runs `work`, which is a user's code, so that the handles which it makes are of this store.
pub(super) fn within<T>(store: &Arc<OpenStore>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<OpenStore>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            OWNER.set(self.0.take());
        }
    }
    let _restore = Restore(OWNER.replace(Some(store.clone())));
    work()
}

pub(super) fn owning_store() -> Option<Arc<OpenStore>> {
    OWNER.with_borrow(Clone::clone)
}

/// A handle that is being encoded is not one that this store would have made.
pub(super) fn note_outside_handle() {
    HAS_MET_OUTSIDE_HANDLE.set(true);
}

pub(super) const TOO_LARGE: &str = "it is too large: the limit is 16 MiB of JSON";

struct Limited(Vec<u8>);

impl io::Write for Limited {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MOST_VALUE_BYTES {
            return Err(io::Error::other(TOO_LARGE));
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
