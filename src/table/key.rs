//! Keys as bytes that sort as their values do. PostgreSQL's commit log holds them.
//!
//! A key is its table's tag, and then each value, much as in FoundationDB's tuples:
//!
//! | Value | Bytes |
//! | --- | --- |
//! | null | `00` |
//! | integer | `01`, then eight bytes, big-endian, with the sign bit flipped |
//! | text | `02`, then UTF-8 with each `00` written as `00 FF`, then `00 00` |
//! | bytes | `03`, then as for text |

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Row, Table, Value};

const NULL: u8 = 0;
const INTEGER: u8 = 1;
const TEXT: u8 = 2;
const BYTES: u8 = 3;

type Buffer = SmallVec<[u8; 96]>;

/// The key of a row. The first parts of a key stand for all the rows that begin with them, whose
/// bytes begin with its own.
#[derive(Clone)]
pub(crate) struct RowKey {
    pub(crate) table: &'static Table,
    bytes: Arc<[u8]>,
}

/// The keys of one table from `start`, and before `end`, whether or not a row has them.
pub(crate) type KeyRange = std::ops::Range<RowKey>;

impl RowKey {
    pub(crate) fn new<V: Borrow<Value>>(
        table: &'static Table,
        values: impl IntoIterator<Item = V>,
    ) -> Self {
        let mut bytes = Buffer::from_slice(&[table.tag]);
        for value in values {
            match value.borrow() {
                Value::Null => bytes.push(NULL),
                Value::Integer(number) => {
                    bytes.push(INTEGER);
                    bytes.extend_from_slice(&(number ^ i64::MIN).to_be_bytes());
                }
                Value::Text(text) => encode_string(TEXT, text.as_bytes(), &mut bytes),
                Value::Bytes(string) => encode_string(BYTES, string, &mut bytes),
            }
        }
        Self { table, bytes: bytes[..].into() }
    }

    pub(crate) fn of(table: &'static Table, row: &Row) -> Self {
        Self::new(table, &row[..table.key_columns])
    }

    /// `None` if it is of none of `tables`.
    pub(crate) fn from_bytes(bytes: &[u8], tables: &[&'static Table]) -> Option<Self> {
        let table = tables.iter().find(|table| Some(&table.tag) == bytes.first())?;
        Some(Self { table, bytes: bytes.into() })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn starts_with(&self, prefix: &Self) -> bool {
        self.bytes.starts_with(&prefix.bytes)
    }

    pub(crate) fn values(&self) -> Row {
        let mut rest = &self.bytes[1..];
        std::iter::from_fn(|| decode(&mut rest)).collect()
    }

    /// The least key that is greater.
    pub(crate) fn successor(&self) -> Self {
        let mut values = self.values().to_vec();
        match values.last_mut() {
            Some(Value::Integer(number)) => *number = number.saturating_add(1),
            Some(Value::Text(text)) => *text = format!("{text}\0").into(),
            Some(Value::Bytes(bytes)) => *bytes = [bytes, &[0][..]].concat().into(),
            Some(Value::Null) | None => {}
        }
        Self::new(self.table, values)
    }
}

fn encode_string(code: u8, string: &[u8], bytes: &mut Buffer) {
    bytes.push(code);
    for part in string.split_inclusive(|byte| *byte == 0) {
        bytes.extend_from_slice(part);
        bytes.extend(part.ends_with(&[0]).then_some(0xff));
    }
    bytes.extend_from_slice(&[0, 0]);
}

fn decode_string(bytes: &mut &[u8]) -> Option<Buffer> {
    let mut string = Buffer::new();
    loop {
        let byte = *bytes.split_off_first()?;
        if byte == 0 && *bytes.split_off_first()? == 0 {
            return Some(string);
        }
        string.push(byte);
    }
}

/// Takes one value off the front of `bytes`.
fn decode(bytes: &mut &[u8]) -> Option<Value> {
    match *bytes.split_off_first()? {
        INTEGER => {
            let number = bytes.split_off(..8)?.try_into().ok()?;
            Some(Value::Integer(i64::from_be_bytes(number) ^ i64::MIN))
        }
        TEXT => Some(Value::Text(str::from_utf8(&decode_string(bytes)?).ok()?.into())),
        BYTES => Some(Value::Bytes(decode_string(bytes)?[..].into())),
        _ => Some(Value::Null),
    }
}

impl Borrow<[u8]> for RowKey {
    fn borrow(&self) -> &[u8] {
        &self.bytes
    }
}

impl PartialEq for RowKey {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for RowKey {}

impl PartialOrd for RowKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for RowKey {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes.cmp(&other.bytes)
    }
}

impl Hash for RowKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.bytes.hash(hasher);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::{Announce, Text, values};

    static TABLE: Table = Table {
        tag: b'x',
        name: "",
        columns: &[],
        key_columns: 0,
        is_cached: false,
        announce: Announce::Nothing,
    };

    /// Processes of different releases compare these bytes.
    #[test]
    fn the_bytes_of_a_key_never_change() {
        let key = RowKey::new(&TABLE, values![Text::from("a\0é"), -2, None::<i64>]);
        assert_eq!(
            key.as_bytes(),
            b"x\x02a\0\xff\xc3\xa9\0\0\x01\x7f\xff\xff\xff\xff\xff\xff\xfe\0"
        );
        let key = RowKey::new(&TABLE, [Value::Bytes([0xff, 0].into())]);
        assert_eq!(key.as_bytes(), b"x\x03\xff\0\xff\0\0");
        assert_eq!(*key.successor().values(), [Value::Bytes([0xff, 0, 0].into())]);
    }

    #[test]
    fn keys_read_back_and_sort_as_their_values_do() {
        let texts = ["", "\0", "\0\0", "\0a", "\x01", "a", "a\0", "a\0\x01", "ab", "\u{10ffff}"];
        let numbers = [i64::MIN, -1, 0, 255, 256, i64::MAX];
        let rows = texts.iter().flat_map(|text| numbers.map(|n| values![Text::from(*text), n]));
        let keys: Vec<_> = rows.map(|row| (RowKey::new(&TABLE, &row), row)).collect();
        assert!(keys.is_sorted_by(|(first, _), (second, _)| first < second));
        for (key, row) in &keys {
            assert_eq!(*key.values(), *row);
            let prefix = RowKey::new(&TABLE, &row[..1]);
            let sharers = keys.iter().filter(|(other, _)| other.starts_with(&prefix));
            assert_eq!(sharers.count(), numbers.len());
        }
    }
}
