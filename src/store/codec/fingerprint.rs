//! A hash of what a value shows to a serializer: its data, and the types that JSON leaves out.

/// A value and the copy that is read back from its JSON have the same one, unless they differ.
///
/// It only ever meets values of one process, and guards against accidents rather than attacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint(u64);

/// JSON keeps text exactly, so its start is enough to show that it was taken for another type.
const MOST_HASHED_BYTES: usize = 40;

impl Fingerprint {
    /// `kind` is one of the types of serde's data model.
    #[inline]
    pub(super) fn of(kind: u8) -> Self {
        Self(u64::from(kind).wrapping_mul(0x2545_f491_4f6c_dd1d))
    }

    /// A folded multiply, so that every bit of `word` reaches every bit of the result.
    #[inline]
    pub(super) fn with(self, word: u64) -> Self {
        let product = u128::from(self.0 ^ word) * 0x9e37_79b9_7f4a_7c15;
        Self(product as u64 ^ (product >> 64) as u64)
    }

    #[inline]
    pub(super) fn with_wide(self, number: u128) -> Self {
        self.with(number as u64).with((number >> 64) as u64)
    }

    #[inline]
    pub(super) fn with_bytes(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes[..bytes.len().min(MOST_HASHED_BYTES)].as_chunks();
        let last = rest.iter().fold(bytes.len() as u64, |word, &byte| word << 8 | u64::from(byte));
        words.iter().fold(self, |hash, word| hash.with(u64::from_le_bytes(*word))).with(last)
    }

    #[inline]
    pub(super) fn with_text(self, text: &str) -> Self {
        self.with_bytes(text.as_bytes())
    }

    #[inline]
    pub(super) fn around(self, inner: Self) -> Self {
        self.with(inner.0.rotate_left(32))
    }

    /// The order of the parts does not count, since a hash table and its copy have different ones.
    #[inline]
    pub(super) fn add(&mut self, part: Self) {
        self.0 = self.0.wrapping_add(part.0);
    }
}
