//! The connection service file, whose sections are named sets of parameters.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::{env, fs};

use super::libpq::{in_home, known_name};

type Settings = Vec<(&'static str, String)>;

/// The parameters of `service`. An error goes on from the words "`service`".
pub(super) fn read(service: &str) -> Result<Settings, String> {
    let named = env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let system = env::var_os("PGSYSCONFDIR").map(|dir| PathBuf::from(dir).join("pg_service.conf"));
    let files = [named.clone().or_else(|| in_home(".pg_service.conf")), system];
    for file in files.into_iter().flatten() {
        let text = match fs::read_to_string(&file) {
            Ok(text) => text,
            Err(why) if why.kind() == ErrorKind::NotFound && named.as_ref() != Some(&file) => {
                continue;
            }
            Err(why) => return Err(format!("needs {file:?}, which cannot be read: {why}")),
        };
        let refuse = |line| format!("has no `parameter=value` in line {line} of {file:?}");
        if let Some(settings) = section(&text, service).map_err(refuse)? {
            return Ok(settings);
        }
    }
    Err("is not in PGSERVICEFILE, `~/.pg_service.conf` or PGSYSCONFDIR".into())
}

/// An error is the number of a line, whose text may be a password.
fn section(text: &str, service: &str) -> Result<Option<Settings>, usize> {
    let lines = (1_usize..).zip(text.lines().map(str::trim));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let heading = format!("[{service}]");
    if !lines.any(|(_, line)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let settings = lines.take_while(|(_, line)| !line.starts_with('[')).map(|(number, line)| {
        let (name, value) = line.split_once('=').ok_or(number)?;
        let name = known_name(name).filter(|&name| name != "service").ok_or(number)?;
        Ok((name, value.to_owned()))
    });
    settings.collect::<Result<_, _>>().map(Some)
}
