//! Each mistake gives one error, at the user's line. `TRYBUILD=overwrite` records them anew.

#[test]
fn each_mistake_gives_one_error() {
    trybuild::TestCases::new().compile_fail("tests/mistakes/*.rs");
}
