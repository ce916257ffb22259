//! The engine's imports go one way.

use std::fs;
use std::path::Path;

/// Checks that no file in one of `parts` of `area` imports from a later one, or through the top.
fn assert_layered(area: &str, parts: &[&str]) {
    for (at, part) in parts.iter().enumerate() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(area).join(part);
        for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let source = fs::read_to_string(&file).unwrap();
            for import in
                source.lines().filter_map(|line| line.strip_prefix(&format!("use crate::{area}::")))
            {
                let from = import.split([':', ';']).next().unwrap();
                let is_module = from.starts_with(char::is_lowercase);
                assert!(is_module && !parts[at..].contains(&from), "{file:?} imports {import}");
            }
        }
    }
}

#[test]
fn the_parts_of_the_engine_import_only_from_those_before_them() {
    assert_layered("txn", &["state", "commit", "wait"]);
    assert_layered("mailbox", &["reply", "state", "sending", "receiving"]);
}
