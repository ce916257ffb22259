//! The password file: lines of `host:port:database:user:password`, with `*` for any.

use std::fs;
use std::path::{Path, PathBuf};

use super::host::Host;

pub(super) struct Passfile {
    path: PathBuf,
    user: String,
    database: String,
}

impl Passfile {
    pub(super) fn new(path: PathBuf, user: String, database: String) -> Self {
        if is_shared(&path) {
            tracing::warn!("others have access to the password file {path:?}; give it mode 0600");
        }
        Self { path, user, database }
    }

    /// That of the first line which fits. The file is read each time, so that it can be rotated.
    pub(super) fn password(&self, host: &Host) -> Option<Vec<u8>> {
        let (name, port) = (host.name(), host.port.to_string());
        let alias = if host.is_socket() { "localhost" } else { name };
        let wanted: [&[&str]; 4] = [&[name, alias], &[&port], &[&self.database], &[&self.user]];
        let text = fs::read(&self.path).ok()?;
        let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
        let mut passwords = lines.filter_map(|line| {
            let mut rest = line.strip_suffix(b"\r").unwrap_or(line);
            let fits = wanted.iter().all(|choices| {
                let is_any = rest.starts_with(b"*:");
                let field = take_field(&mut rest);
                is_any || choices.iter().any(|choice| choice.as_bytes() == field)
            });
            fits.then(|| take_field(&mut rest))
        });
        passwords.next().filter(|password| !password.is_empty())
    }
}

/// Takes up to the next `:` that no backslash escapes.
fn take_field(rest: &mut &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    while let Some(&byte) = rest.split_off_first().filter(|&&byte| byte != b':') {
        field.push(match byte {
            b'\\' => rest.split_off_first().copied().unwrap_or(byte),
            _ => byte,
        });
    }
    field
}

#[cfg(unix)]
fn is_shared(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o077 != 0)
}

#[cfg(not(unix))]
fn is_shared(_: &Path) -> bool {
    false
}
