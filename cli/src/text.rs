//! Making users' text safe to show, and times easy to read.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use serde::de::IgnoredAny;

/// Whether a terminal would act on the character, or reorder or break the line for it.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Writes such characters as Rust does.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match is_unsafe(character) {
            true => escaped.extend(character.escape_default()),
            false => escaped.push(character),
        }
    }
    escaped
}

/// The same, but for the ends of lines.
pub fn escape_lines(text: &str) -> String {
    text.lines().map(|line| escape(line) + "\n").collect()
}

/// JSON with the same meaning, on one line and safe to show. `None` if `json` is none.
pub fn safe_json(json: &str) -> Option<String> {
    serde_json::from_str::<IgnoredAny>(json).ok()?;
    let mut safe = String::with_capacity(json.len());
    for character in json.trim().chars() {
        match character {
            // JSON has these only between its tokens, and the other unsafe ones only in strings.
            '\t' | '\n' | '\r' => safe.push(' '),
            _ if is_unsafe(character) => _ = write!(safe, "\\u{:04x}", u32::from(character)),
            _ => safe.push(character),
        }
    }
    Some(safe)
}

/// An error and its causes, on one line.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain().map(ToString::to_string) {
        let cause = without_variant(&cause);
        if !text.contains(cause) {
            let _ = write!(text, "{}{cause}", if text.is_empty() { "" } else { ": " });
        }
    }
    escape(&text)
}

/// The library begins some errors with their variant, which means nothing to an operator.
pub fn without_variant(error: &str) -> &str {
    ["store: ", "misuse: "].iter().find_map(|variant| error.strip_prefix(variant)).unwrap_or(error)
}

/// For an error, which may repeat a URL that was given in the wrong place.
pub fn hide_passwords(text: &str) -> String {
    let hide_in_line = |line: &str| {
        let mut line = line.to_owned();
        // A password may hold any character, so as much goes as could be one.
        if let Some(start) = line.find("://").map(|at| at + 3)
            && let Some(colon) = line[start..].find(':').map(|at| start + at)
            && let Some(end) = line.rfind('@').filter(|end| *end > colon)
        {
            line.replace_range(colon + 1..end, "***");
        }
        if let Some((before, _)) = line.split_once("password=") {
            line = format!("{before}password=***\n");
        }
        line
    };
    text.split_inclusive('\n').map(hide_in_line).collect()
}

/// In UTC, as RFC 3339 has it. A time past the year 9999 is shown as the end of that.
pub fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::try_from(time).unwrap_or(Timestamp::MAX)
}

/// As `3m 20s ago` or `in 2d 4h`.
pub fn relative(time: SystemTime) -> String {
    match time.elapsed() {
        Ok(age) => format!("{} ago", span(age)),
        Err(ahead) => format!("in {}", span(ahead.duration())),
    }
}

/// In its two largest units.
pub fn span(span: Duration) -> String {
    match span.as_secs() {
        0 => format!("{}ms", span.as_millis()),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
