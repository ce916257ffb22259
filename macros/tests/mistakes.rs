//! Each mistake gives one error, at the user's line. `TRYBUILD=overwrite` records them anew.

use std::fs;
use std::path::Path;

#[test]
fn each_mistake_gives_one_error_at_the_users_line() {
    trybuild::TestCases::new().compile_fail("tests/mistakes/*.rs");

    // So that recording anew cannot accept a worse report.
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = fs::read_dir(package.join("tests/mistakes")).unwrap().map(|f| f.unwrap().path());
    for program in files.filter(|file| file.extension().is_some_and(|ending| ending == "rs")) {
        let report = fs::read_to_string(program.with_extension("stderr")).unwrap();
        let is_headline = |line: &&str| line.starts_with("error") || line.starts_with("warning");
        assert_eq!(report.lines().filter(is_headline).count(), 1, "{report}");

        let (_, place) = report.split_once("--> tests/mistakes/").unwrap();
        let number: usize = place.split(':').nth(1).unwrap().parse().unwrap();
        let source = fs::read_to_string(&program).unwrap();
        assert_ne!(source.lines().nth(number - 1), Some("#[transactor]"), "{report}");
    }
}
