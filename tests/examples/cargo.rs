//! Running cargo from a test.

use std::process::Command;

/// Without what cargo has told this test of its package. Some build scripts watch those variables,
/// and so would have everything built again.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    let is_of_package =
        |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_of_package))
    {
        cargo.env_remove(name);
    }
    cargo
}
