//! What follows `sqlite:`. It is a path, and may end in parameters as sqlx's users write them.

use std::path::{Path, PathBuf};

use crate::{Error, Result};

pub(super) struct Location {
    pub(super) path: PathBuf,
    pub(super) may_create: bool,
}

impl Location {
    /// It looks at the file system.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let text = text.strip_prefix("//").unwrap_or(text);
        // An earlier release took all of it for the path, and may have made a store there.
        let parts = text.rsplit_once('?').filter(|(_, query)| query.contains('='));
        let (path, query) = parts.filter(|_| !Path::new(text).exists()).unwrap_or((text, ""));
        if ["", ":memory:"].contains(&path) {
            let why = "`sqlite:` needs the path of a file. For a store without one, use `memory:`";
            return Err(Error::misuse(why));
        }
        let is_uri = path.starts_with("file:") && !Path::new(path).exists();
        if is_uri {
            return Err(Error::misuse("`sqlite:` takes a plain path, without `file:`"));
        }
        let mut location = Self { path: path.into(), may_create: true };
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            location.may_create = match parameter {
                "mode=rwc" => true,
                "mode=rw" => false,
                _ => {
                    return Err(Error::misuse(format_args!(
                        "a `sqlite:` URL cannot have {parameter:?}. It takes `mode=rwc` and `mode=rw`"
                    )));
                }
            };
        }
        Ok(location)
    }
}
