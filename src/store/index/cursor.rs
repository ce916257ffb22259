//! A place in an index, as text.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::Error;
use crate::util::fingerprint::fingerprint;

/// No entry is as long: its key takes at most 2 KiB when encoded, and that of its transactor 1 KiB.
const MOST_BYTES: usize = 4096;

/// The place of an [`Entry`](super::Entry) in its index, for [`Query::after`](super::Query::after).
///
/// It stays good across restarts and processes, and after its entry has gone. Its text has only digits
/// and letters, so it is fit for a URL. That text is not secret: the entry's keys can be read from it,
/// and a client can make up another. It cannot take a query outside its range.
///
/// Parsing gives [`Error::Misuse`] for text that is no cursor, or has been cut or changed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Cursor {
    /// The fingerprint of its type and index.
    pub(super) index: u32,
    pub(super) position: Arc<[u8]>,
}

impl Cursor {
    /// Its index, its position, and a checksum of both.
    fn bytes(&self) -> Vec<u8> {
        let mut bytes = [&self.index.to_be_bytes()[..], &self.position].concat();
        bytes.extend(shorten(fingerprint(bytes.iter().copied())).to_be_bytes());
        bytes
    }

    fn parse(text: &str) -> Option<Self> {
        let (pairs, []) = text.as_bytes().as_chunks::<2>() else { return None };
        let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
        let bytes = pairs.iter().take(MOST_BYTES).map(|[a, b]| Some(digit(*a)? << 4 | digit(*b)?));
        let bytes: Vec<u8> = bytes.collect::<Option<_>>().filter(|_| pairs.len() <= MOST_BYTES)?;
        let (index, rest) = bytes.split_first_chunk()?;
        let (position, _checksum) = rest.split_last_chunk::<4>()?;
        let cursor = Self { index: u32::from_be_bytes(*index), position: position.into() };
        (cursor.bytes() == bytes).then_some(cursor)
    }
}

pub(super) fn shorten(fingerprint: u64) -> u32 {
    (fingerprint >> 32 ^ fingerprint) as u32
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cursor({self})")
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).ok_or_else(|| Error::misuse("this is no cursor, or it has been changed"))
    }
}
