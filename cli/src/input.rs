//! What comes from standard input: a state's JSON, or a yes.

use std::io::{IsTerminal, Read, Write, stderr, stdin};

use anyhow::{Context, Result, ensure};
use encoding_rs::UTF_8;

use crate::output::remark;

/// The library's limit of 16 MiB, as UTF-16 with a byte-order mark.
const MOST_BYTES: u64 = (32 << 20) + 2;

/// It is UTF-8, unless a byte-order mark says that it is UTF-16.
pub fn read_json() -> Result<String> {
    if stdin().is_terminal() {
        remark("Type the JSON, and then Ctrl-D.");
    }
    let mut bytes = Vec::new();
    stdin().take(MOST_BYTES + 1).read_to_end(&mut bytes).context("cannot read standard input")?;
    ensure!(bytes.len() as u64 <= MOST_BYTES, "it is too large: the limit is 16 MiB of JSON");
    let (text, encoding, is_malformed) = UTF_8.decode(&bytes);
    let line =
        || text.lines().take_while(|line| !line.contains(char::REPLACEMENT_CHARACTER)).count() + 1;
    ensure!(!is_malformed, "line {} is not {}", line(), encoding.name());
    ensure!(!text.trim().is_empty(), "standard input is empty. It must have the state's JSON");
    Ok(text.into_owned())
}

pub fn is_interactive() -> bool {
    stdin().is_terminal() && stderr().is_terminal()
}

pub fn confirm(question: &str) -> Result<bool> {
    write!(stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&&*answer.trim().to_lowercase()))
}
