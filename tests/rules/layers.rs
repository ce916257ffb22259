//! Imports between the library's folders go one way.

use std::fs;
use std::path::{Path, PathBuf};

/// The source files of the module at `path`, which is a file or a folder.
fn files_of(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_of(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")].into_iter().filter(|f| f.exists()).collect(),
    }
}

/// Checks that no file in one of the `parts` of `parent` imports from a later part.
fn assert_layered(parent: &str, parts: &[&str]) {
    let prefix = format!("use crate::{}", parent.replace('/', "::"));
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(parent);
    for (at, part) in parts.iter().enumerate() {
        let files = files_of(&folder.join(part));
        assert!(!files.is_empty(), "there is no module {parent}{part}");
        for file in files {
            let source = fs::read_to_string(&file).unwrap();
            // Unit tests, which are indented, may use anything.
            for import in source.lines().filter_map(|line| line.strip_prefix(&prefix)) {
                let from = import.split([':', ';']).next().unwrap();
                let is_reexport = !parent.is_empty() && !from.starts_with(char::is_lowercase);
                let is_later = parts[at + 1..].contains(&from);
                assert!(!is_reexport && !is_later, "{file:?} imports {import}");
            }
        }
    }
}

#[test]
fn each_module_imports_only_from_those_beneath_it() {
    let modules = "util table txn stm mailbox inspect block actor patterns methods backend store";
    assert_layered("", &modules.split(' ').collect::<Vec<_>>());
}

#[test]
fn the_parts_of_the_engine_import_only_from_those_before_them() {
    assert_layered("txn/", &["state", "commit", "wait"]);
    assert_layered("mailbox/", &["reply", "state", "sending", "receiving"]);
}
