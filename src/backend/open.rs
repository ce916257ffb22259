//! Choosing a backend by its URL.

use std::sync::Arc;
use std::time::Duration;

use super::{Backend, Role};
use crate::{Error, Result};

/// No error shows the URL, which may hold a password.
pub(crate) async fn open(url: &str, timeout: Duration, role: Role) -> Result<Arc<dyn Backend>> {
    let _ = timeout;
    match url.split_once(':') {
        Some(("memory", "")) if role == Role::Operator => {
            Err(Error::misuse("a `memory:` store can be reached only from its own program"))
        }
        Some(("memory", "")) => Ok(Arc::new(super::memory::Memory::default())),
        #[cfg(feature = "sqlite")]
        Some(("sqlite", path)) => {
            Ok(Arc::new(super::sqlite::Sqlite::open(path, timeout, role).await?))
        }
        #[cfg(not(feature = "sqlite"))]
        Some(("sqlite", _)) => Err(lacks_feature("sqlite")),
        #[cfg(feature = "postgres")]
        Some(("postgres" | "postgresql", _)) => {
            Ok(Arc::new(super::postgres::Postgres::open(url, timeout, role).await?))
        }
        #[cfg(not(feature = "postgres"))]
        Some(("postgres" | "postgresql", _)) => Err(lacks_feature("postgres")),
        _ => Err(Error::misuse(
            "a store's URL is `memory:`, `sqlite:PATH` or `postgres://USER@HOST/DATABASE`",
        )),
    }
}

#[cfg(not(all(feature = "sqlite", feature = "postgres")))]
fn lacks_feature(name: &str) -> Error {
    Error::misuse(format_args!("this URL needs the `{name}` feature of the `transactors` crate"))
}
