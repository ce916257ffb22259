//! Whether the copy that is read back from a value's JSON is that value.

use serde::Serialize;
use serde_json::Number;

use super::fingerprint::Fingerprint;
use super::inspector::inspect;

/// Returns the copy if it has the fingerprint of the `original`, and else what is wrong.
pub(super) fn check<T: Serialize>(
    original: Fingerprint,
    copy: serde_json::Result<T>,
) -> Result<T, String> {
    match copy {
        Ok(copy) if inspect(&copy).is_ok_and(|fingerprint| fingerprint == original) => Ok(copy),
        Ok(_) => Err(format!(
            "it would read back as another value. Look for an `untagged` enum in which an earlier \
             variant fits too, a `flatten`, two keys with the same text, `skip_deserializing`, or a \
             key that begins with `$serde_json::private`{}",
            hint()
        )),
        Err(why) => Err(format!("it would not read back: {why}{}", hint())),
    }
}

/// Any crate in the program can turn that feature on, and its effect is hard to trace to it.
fn hint() -> &'static str {
    match "1e999".parse::<Number>() {
        Ok(_) => {
            ". With serde_json's feature `arbitrary_precision`, which is on, a float cannot be read \
             inside a `flatten`, or inside an enum that is `untagged` or has a `tag`"
        }
        Err(_) => "",
    }
}
