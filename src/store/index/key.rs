//! Keys, as bytes that sort as their values do. Stores and cursors hold these bytes.
//!
//! A key is its parts, one after another, much as in FoundationDB's tuples:
//!
//! | Part | Bytes |
//! | --- | --- |
//! | `None` | `00` |
//! | bytes, text or a handle | `02`, `03` or `03`, then the bytes with each `00` as `00 FF`, then `00 00` |
//! | `false`, `true` | `04`, `05` |
//! | an integer, or a time in nanoseconds | `20` plus or minus its length, then its magnitude, big-endian, and inverted if it is negative |
//!
//! An entry is its key, then `01`, then the key of its transactor. No part begins with `01` or `FF`.

use std::fmt::Debug;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::store::handle::StoredHandle;
use crate::store::{Storable, Store};

const NONE: u8 = 0x00;
const END_OF_KEY: u8 = 0x01;
const BYTES: u8 = 0x02;
const TEXT: u8 = 0x03;
const FALSE: u8 = 0x04;
const TRUE: u8 = 0x05;
const ZERO: u8 = 0x20;
/// After a prefix, it sorts past all that begin with that.
pub(super) const PAST: u8 = 0xff;

pub(super) const MOST_KEY_BYTES: usize = 1024;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// What an index can be ordered by.
///
/// These are the integers, `bool`, `String`, `Vec<u8>`, `SystemTime` and the handles of stored
/// transactors, and tuples of up to six of those or of their `Option`s. Text is ordered by its bytes,
/// a handle by its key, and `None` comes first.
///
/// It is sealed. For an enum or a newtype, have the index return the number or text inside.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of an index",
    label = "return an integer, `bool`, `String`, `Vec<u8>`, `SystemTime`, a stored handle, or a \
             tuple of up to six of those",
    note = "an enum or a newtype can give its number or text. For several keys, use `#[index(many)]`"
)]
pub trait Key: Encode + Clone + Debug + Eq + Send + Sync + 'static {}

/// A whole key of the type `K`, or the leading parts of a tuple.
///
/// `&str` does for `String`, `&[u8]` for `Vec<u8>`, and a reference for any one part.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither the key `{K}` nor its leading parts",
    note = "one leading part is a tuple too, as in `(\"ann\",)`"
)]
pub trait Prefix<K> {
    #[doc(hidden)]
    fn __encode(&self, encoder: &mut Encoder);
}

/// A key, or a part of one.
pub trait Encode: Sized {
    /// Is stored with the index, and so is part of the format.
    fn type_name() -> String;

    /// Appends its bytes.
    fn encode(&self, encoder: &mut Encoder);

    /// Takes it off the front.
    fn decode(decoder: &mut Decoder<'_>) -> Option<Self>;
}

/// A key that has one part.
pub trait Scalar: Encode + Clone + Debug + Eq + Send + Sync + 'static {}

/// What a tuple may hold.
pub trait Part: Encode + Clone + Debug + Eq + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<S: Scalar> Key for S {}
impl<S: Scalar> Part for S {}
impl<S: Scalar> Part for Option<S> {}

/// A key that is being encoded.
#[derive(Debug, Default)]
pub struct Encoder {
    pub(super) bytes: Vec<u8>,
    /// What counts towards the limit: each number's width, and each text's length.
    pub(super) size: usize,
}

/// What is left of a key that is being decoded.
#[derive(Debug)]
pub struct Decoder<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) store: &'a Store,
}

/// One part, whatever its type.
enum Untyped {
    None,
    Bytes(Vec<u8>),
    Text(String),
    Bool(bool),
    Integer { is_negative: bool, magnitude: u128 },
}

impl Encoder {
    fn integer(&mut self, is_negative: bool, magnitude: u128, width: usize) {
        let skipped = magnitude.leading_zeros() as usize / 8;
        let length = 16 - skipped as u8;
        let (code, body) =
            if is_negative { (ZERO - length, !magnitude) } else { (ZERO + length, magnitude) };
        self.bytes.push(code);
        self.bytes.extend_from_slice(&body.to_be_bytes()[skipped..]);
        self.size += width;
    }

    fn unterminated(&mut self, code: u8, bytes: &[u8]) {
        self.bytes.reserve(bytes.len() + 3);
        self.bytes.push(code);
        for part in bytes.split_inclusive(|byte| *byte == 0) {
            self.bytes.extend_from_slice(part);
            self.bytes.extend(part.ends_with(&[0]).then_some(0xff));
        }
        self.size += bytes.len();
    }

    fn string(&mut self, code: u8, bytes: &[u8]) {
        self.unterminated(code, bytes);
        self.bytes.extend_from_slice(&[0, 0]);
    }

    /// Appends text, or the key of a handle.
    pub fn text(&mut self, text: &str) {
        self.string(TEXT, text.as_bytes());
    }

    /// What every text that begins with `text` begins with.
    pub(super) fn start_of_text(&mut self, text: &str) {
        self.unterminated(TEXT, text.as_bytes());
    }
}

impl Decoder<'_> {
    /// Takes a handle off the front.
    pub fn handle<T: Storable>(&mut self) -> Option<T::Ref> {
        let key = String::decode(self)?;
        Some(T::__wrap_handle(StoredHandle::new(self.store.clone(), key.into())))
    }

    fn integer(&mut self) -> Option<(bool, u128)> {
        match take_part(&mut self.bytes)? {
            Untyped::Integer { is_negative, magnitude } => Some((is_negative, magnitude)),
            _ => None,
        }
    }
}

fn take_part(bytes: &mut &[u8]) -> Option<Untyped> {
    Some(match *bytes.split_off_first()? {
        NONE => Untyped::None,
        BYTES => Untyped::Bytes(take_string(bytes)?),
        TEXT => Untyped::Text(String::from_utf8(take_string(bytes)?).ok()?),
        code @ (FALSE | TRUE) => Untyped::Bool(code == TRUE),
        code if code.abs_diff(ZERO) <= 16 => {
            let (is_negative, body) = (code < ZERO, bytes.split_off(..code.abs_diff(ZERO).into())?);
            let digits = body.iter().map(|byte| if is_negative { !byte } else { *byte });
            let magnitude = digits.fold(0, |sum, digit| sum << 8 | u128::from(digit));
            Untyped::Integer { is_negative, magnitude }
        }
        _ => return None,
    })
}

fn take_string(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let mut string = Vec::new();
    loop {
        string.extend_from_slice(bytes.split_off(..bytes.iter().position(|byte| *byte == 0)?)?);
        match bytes.split_off(..2)? {
            [0, 0] => return Some(string),
            _ => string.push(0),
        }
    }
}

/// The entry that lists the transactor `owner` under `key`.
pub(super) fn entry(key: &[u8], owner: &str) -> Vec<u8> {
    [key, &[END_OF_KEY], owner.as_bytes()].concat()
}

/// The transactor of an entry, or of what is left of one after its key.
pub(super) fn owner_of(mut entry: &[u8]) -> Option<&str> {
    while entry.first() != Some(&END_OF_KEY) {
        take_part(&mut entry)?;
    }
    str::from_utf8(&entry[1..]).ok()
}

/// For an error.
pub(super) fn describe(mut key: &[u8]) -> String {
    let parts = std::iter::from_fn(|| take_part(&mut key)).map(|part| match part {
        Untyped::None => "None".into(),
        Untyped::Bytes(bytes) => format!("b\"{}\"", bytes.escape_ascii()),
        Untyped::Text(text) => format!("{text:?}"),
        Untyped::Bool(value) => value.to_string(),
        Untyped::Integer { is_negative: true, magnitude } => format!("-{magnitude}"),
        Untyped::Integer { magnitude, .. } => magnitude.to_string(),
    });
    match &parts.collect::<Vec<String>>()[..] {
        [only] => only.clone(),
        parts => format!("({})", parts.join(", ")),
    }
}

macro_rules! scalars {
    ($($type:ty),+) => {$(
        impl Scalar for $type {}

        impl Prefix<$type> for $type {
            fn __encode(&self, encoder: &mut Encoder) {
                self.encode(encoder);
            }
        }
    )+};
}

scalars!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
scalars!(bool, String, Vec<u8>, SystemTime);

macro_rules! integers {
    ($($unsigned:ident $signed:ident),+) => {$(
        impl Encode for $unsigned {
            fn type_name() -> String {
                stringify!($unsigned).into()
            }

            fn encode(&self, encoder: &mut Encoder) {
                encoder.integer(false, *self as u128, size_of::<Self>());
            }

            fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
                decoder.integer().filter(|(is_negative, _)| !is_negative)?.1.try_into().ok()
            }
        }

        impl Encode for $signed {
            fn type_name() -> String {
                stringify!($signed).into()
            }

            fn encode(&self, encoder: &mut Encoder) {
                encoder.integer(*self < 0, self.unsigned_abs() as u128, size_of::<Self>());
            }

            fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
                match decoder.integer()? {
                    (true, magnitude) => 0_i128.checked_sub_unsigned(magnitude)?.try_into().ok(),
                    (false, magnitude) => magnitude.try_into().ok(),
                }
            }
        }
    )+};
}

integers!(u8 i8, u16 i16, u32 i32, u64 i64, u128 i128, usize isize);

impl Encode for bool {
    fn type_name() -> String {
        "bool".into()
    }

    fn encode(&self, encoder: &mut Encoder) {
        encoder.bytes.push(if *self { TRUE } else { FALSE });
        encoder.size += 1;
    }

    fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        if let Untyped::Bool(value) = take_part(&mut decoder.bytes)? { Some(value) } else { None }
    }
}

impl Encode for String {
    fn type_name() -> String {
        "String".into()
    }

    fn encode(&self, encoder: &mut Encoder) {
        encoder.text(self);
    }

    fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        if let Untyped::Text(text) = take_part(&mut decoder.bytes)? { Some(text) } else { None }
    }
}

impl Encode for Vec<u8> {
    fn type_name() -> String {
        "Vec<u8>".into()
    }

    fn encode(&self, encoder: &mut Encoder) {
        encoder.string(BYTES, self);
    }

    fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        if let Untyped::Bytes(bytes) = take_part(&mut decoder.bytes)? { Some(bytes) } else { None }
    }
}

impl Encode for SystemTime {
    fn type_name() -> String {
        "SystemTime".into()
    }

    fn encode(&self, encoder: &mut Encoder) {
        match self.duration_since(UNIX_EPOCH) {
            Ok(after) => encoder.integer(false, after.as_nanos(), 12),
            Err(before) => encoder.integer(true, before.duration().as_nanos(), 12),
        }
    }

    fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        let (is_before, nanos) = decoder.integer()?;
        let seconds = (nanos / NANOS_PER_SECOND).try_into().ok()?;
        let span = Duration::new(seconds, (nanos % NANOS_PER_SECOND) as u32);
        if is_before { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
    }
}

impl<S: Scalar> Encode for Option<S> {
    fn type_name() -> String {
        format!("Option<{}>", S::type_name())
    }

    fn encode(&self, encoder: &mut Encoder) {
        match self {
            Some(value) => value.encode(encoder),
            None => encoder.bytes.push(NONE),
        }
    }

    fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        let Some(rest) = decoder.bytes.strip_prefix(&[NONE]) else {
            return S::decode(decoder).map(Some);
        };
        decoder.bytes = rest;
        Some(None)
    }
}

impl<S: Scalar> Prefix<S> for &S {
    fn __encode(&self, encoder: &mut Encoder) {
        self.encode(encoder);
    }
}

impl<S: Scalar> Prefix<Option<S>> for Option<S> {
    fn __encode(&self, encoder: &mut Encoder) {
        self.encode(encoder);
    }
}

impl Prefix<Option<String>> for Option<&str> {
    fn __encode(&self, encoder: &mut Encoder) {
        self.map(String::from).encode(encoder);
    }
}

impl Prefix<String> for &str {
    fn __encode(&self, encoder: &mut Encoder) {
        encoder.text(self);
    }
}

impl Prefix<Vec<u8>> for &[u8] {
    fn __encode(&self, encoder: &mut Encoder) {
        encoder.string(BYTES, self);
    }
}

impl<const N: usize> Prefix<Vec<u8>> for &[u8; N] {
    fn __encode(&self, encoder: &mut Encoder) {
        encoder.string(BYTES, *self);
    }
}

/// For each part: its type, the type that stands for it in a prefix, and its position.
macro_rules! tuple {
    ($($part:ident $given:ident $at:tt),+) => {
        #[diagnostic::do_not_recommend]
        impl<$($part: Part),+> Key for ($($part,)+) {}

        impl<$($part: Part),+> Encode for ($($part,)+) {
            fn type_name() -> String {
                format!("({})", [$($part::type_name()),+].join(", "))
            }

            fn encode(&self, encoder: &mut Encoder) {
                $(self.$at.encode(encoder);)+
            }

            fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
                Some(($($part::decode(decoder)?,)+))
            }
        }

        prefixes!([$($part)+] [] $($part $given $at),+);
    };
}

macro_rules! prefixes {
    ([$($all:ident)+] [$($done:tt)*]) => {};
    (
        [$($all:ident)+] [$($part:ident $given:ident $at:tt)*]
        $next:ident $next_given:ident $next_at:tt $(, $($rest:tt)+)?
    ) => {
        impl<$($all,)+ $($given: Prefix<$part>,)* $next_given: Prefix<$next>> Prefix<($($all,)+)>
            for ($($given,)* $next_given,)
        {
            fn __encode(&self, encoder: &mut Encoder) {
                $(self.$at.__encode(encoder);)*
                self.$next_at.__encode(encoder);
            }
        }

        prefixes!([$($all)+] [$($part $given $at)* $next $next_given $next_at] $($($rest)+)?);
    };
}

tuple!(A PA 0);
tuple!(A PA 0, B PB 1);
tuple!(A PA 0, B PB 1, C PC 2);
tuple!(A PA 0, B PB 1, C PC 2, D PD 3);
tuple!(A PA 0, B PB 1, C PC 2, D PD 3, E PE 4);
tuple!(A PA 0, B PB 1, C PC 2, D PD 3, E PE 4, F PF 5);

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(key: &impl Encode) -> Vec<u8> {
        let mut encoder = Encoder::default();
        key.encode(&mut encoder);
        encoder.bytes
    }

    /// Stores hold these bytes and names.
    #[test]
    fn the_bytes_of_a_key_and_the_name_of_its_type_never_change() {
        type Mixed = (String, Option<i16>, Option<bool>, Vec<u8>, SystemTime, u64);
        let time = UNIX_EPOCH + Duration::from_nanos(258);
        let key: Mixed = ("a\0é".into(), Some(-256), None, vec![0xff, 0], time, 0);
        let expected =
            b"\x03a\0\xff\xc3\xa9\0\0\x1e\xfe\xff\0\x02\xff\0\xff\0\0\x22\x01\x02\x20\x01k";
        assert_eq!(entry(&bytes(&key), "k"), expected);
        assert_eq!(owner_of(expected), Some("k"));
        assert_eq!(bytes(&(false, true)), [4, 5]);
        assert_eq!(
            Mixed::type_name(),
            "(String, Option<i16>, Option<bool>, Vec<u8>, SystemTime, u64)"
        );
        assert_eq!(describe(&bytes(&key)), r#"("a\0é", -256, None, b"\xff\x00", 258, 0)"#);
    }

    fn assert_ordered<K: Key + Ord>(store: &Store, keys: impl IntoIterator<Item = K>) {
        let mut keys = Vec::from_iter(keys);
        keys.sort();
        keys.dedup();
        for pair in keys.windows(2) {
            let past_first = [bytes(&pair[0]), vec![PAST]].concat();
            assert!(past_first < bytes(&pair[1]), "{pair:?}");
        }
        for key in keys {
            let mut decoder = Decoder { bytes: &bytes(&key), store };
            assert_eq!(K::decode(&mut decoder), Some(key));
            assert!(decoder.bytes.is_empty());
        }
    }

    #[tokio::test]
    async fn keys_read_back_and_sort_as_their_values_do() {
        let store = &Store::builder().open("memory:").await.unwrap();
        let powers = || (0..128).flat_map(|bit| [1_u128 << bit, (1 << bit) - 1, !0 >> bit]);
        assert_ordered(store, powers());
        assert_ordered(store, powers().flat_map(|n| [n as i128, (n as i128).wrapping_neg()]));
        assert_ordered(store, i8::MIN..=i8::MAX);
        let strings = || [&b""[..], b"\0", b"\0\0", b"\0\xff", b"\x01", b"a", b"a\0", b"\xff"];
        assert_ordered(store, strings().map(<[u8]>::to_vec));
        let texts = ["", "\0", "\0\0", "\x01", "a", "a\0", "ab", "\u{10ffff}"].map(String::from);
        let numbers = [None, Some(i64::MIN), Some(-1), Some(0), Some(255), Some(i64::MAX)];
        assert_ordered(store, texts.iter().flat_map(|text| numbers.map(|n| (text.clone(), n))));
        assert_ordered(store, texts.iter().flat_map(|text| numbers.map(|n| (n, text.clone()))));
        let spans = [0, 1, 999_999_999, u64::MAX].map(Duration::from_nanos);
        assert_ordered(
            store,
            spans.iter().flat_map(|span| [UNIX_EPOCH + *span, UNIX_EPOCH - *span]),
        );
    }
}
