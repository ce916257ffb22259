//! Each mistake gives one error, at the user's line. `TRYBUILD=overwrite` records them anew.
//!
//! A program has one mistake, or else one on each line that ends in `// wrong`.

use std::fs;
use std::path::Path;

#[test]
fn each_mistake_gives_one_error_at_the_users_line() {
    let cases = trybuild::TestCases::new();
    cases.compile_fail("tests/mistakes/*.rs");
    cases.compile_fail("tests/advice/once_with_own_error.rs");
    drop(cases);

    // So that recording anew cannot accept a worse report.
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let files = fs::read_dir(tests.join("mistakes")).unwrap().map(|file| file.unwrap().path());
    for program in files.filter(|file| file.extension().is_some_and(|ending| ending == "rs")) {
        let report = fs::read_to_string(program.with_extension("stderr")).unwrap();
        let source = fs::read_to_string(&program).unwrap();
        let mut blamed: Vec<_> = errors(&report).map(line_of).collect();
        blamed.sort_unstable();
        let marked = (1..).zip(source.lines()).filter(|(_, line)| line.ends_with("// wrong"));
        let marked: Vec<usize> = marked.map(|(number, _)| number).collect();
        if marked.is_empty() {
            assert_eq!(blamed.len(), 1, "{report}");
            assert_ne!(source.lines().nth(blamed[0] - 1), Some("#[transactor]"), "{report}");
        } else {
            assert_eq!(blamed, marked, "{report}");
        }
    }

    let report = fs::read_to_string(tests.join("advice/once_with_own_error.stderr")).unwrap();
    assert!(errors(&report).all(|error| error.contains("use `try_once`")), "{report}");
}

/// Warnings count too.
fn errors(report: &str) -> impl Iterator<Item = &str> {
    report.split("\n\n").filter(|part| part.starts_with("error") || part.starts_with("warning"))
}

fn line_of(error: &str) -> usize {
    let (_, place) = error.split_once("--> tests/mistakes/").unwrap();
    place.split(':').nth(1).unwrap().parse().unwrap()
}
