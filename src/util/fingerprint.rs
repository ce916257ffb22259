//! A hash that all releases agree on.

/// FNV-1a. It is no defence against someone who picks the bytes.
pub(crate) fn fingerprint(bytes: impl Iterator<Item = u8>) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    bytes.fold(0xcbf2_9ce4_8422_2325, step)
}
