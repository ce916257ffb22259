//! Runs a test on each kind of store.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use tempfile::TempDir;
use tokio::runtime::Builder;
use transactors::{Store, StoreBuilder};

use super::{Account, Disk, Server, rounds, within};

/// For the usual number of rounds.
const HANG_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Memory,
    Sqlite,
    Postgres,
}

/// Where a store is, or is to be.
pub struct Place {
    pub kind: Kind,
    pub url: String,
    pub folder: TempDir,
    pub database: String,
}

impl Place {
    /// `None` if PostgreSQL is not installed.
    pub fn new(kind: Kind) -> Option<Self> {
        let (folder, mut database) = (TempDir::new().unwrap(), String::new());
        let url = match kind {
            Kind::Memory => "memory:".into(),
            Kind::Sqlite => format!("sqlite:{}", folder.path().join("store.db").display()),
            Kind::Postgres => {
                database = Server::shared()?.database();
                Server::shared()?.url(&database)
            }
        };
        Some(Self { kind, url, folder, database })
    }

    pub async fn open(&self) -> Store {
        self.open_with(bank()).await
    }

    pub async fn open_with(&self, builder: StoreBuilder) -> Store {
        builder.open(&self.url).await.unwrap()
    }

    pub async fn open_on_disk(&self) -> (Store, Disk) {
        let disk = Disk::default();
        (self.open_with(disk.under(bank())).await, disk)
    }

    /// What a restart would find. A store in memory can only stay as it is.
    pub async fn reopen(&self, store: Store, builder: StoreBuilder) -> Store {
        if self.kind == Kind::Memory {
            return store;
        }
        store.close().await.unwrap();
        self.open_with(builder).await
    }

    /// As an operator would. Gives the first column of the first row, or nothing.
    pub fn sql(&self, sql: &str) -> String {
        if self.kind == Kind::Postgres {
            return Server::shared().unwrap().sql(&self.database, sql);
        }
        let db = rusqlite::Connection::open(self.folder.path().join("store.db")).unwrap();
        if !sql.starts_with("SELECT") {
            return db.execute_batch(sql).map(|()| String::new()).unwrap();
        }
        let sql =
            format!("WITH answer (value) AS ({sql}) SELECT CAST(max(value) AS TEXT) FROM answer");
        db.query_row(&sql, [], |row| row.get::<_, Option<_>>(0)).unwrap().unwrap_or_default()
    }

    /// Makes this the store of that format in `tests/data`. Never write those files again: every
    /// release must open them as they are. The dumps lack the functions, which a store makes as it opens.
    pub fn load_kept_store(&self, format: u32) {
        let kept = format!("{}/tests/data/format-{format}", env!("CARGO_MANIFEST_DIR"));
        if self.kind == Kind::Postgres {
            self.sql(&format!("SET ROLE app; {}", std::fs::read_to_string(kept + ".sql").unwrap()));
        } else {
            std::fs::copy(kept + ".sqlite", self.folder.path().join("store.db")).unwrap();
        }
    }

    pub fn count(&self, table: &str) -> usize {
        self.sql(&format!("SELECT count(*) FROM transactors_{table}")).parse().unwrap()
    }
}

pub fn bank() -> StoreBuilder {
    Store::builder().with::<Account>()
}

pub fn run(test: impl AsyncFnOnce() + Send + 'static) {
    run_boxed(Box::new(move || Box::pin(async move { test().await })));
}

/// Not generic, so that tokio's runtime is compiled once rather than for each test.
fn run_boxed(test: Box<dyn FnOnce() -> LocalBoxFuture<'static, ()> + Send>) {
    within(HANG_LIMIT * rounds(1) as u32, move || {
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        runtime.block_on(test());
    });
}

macro_rules! on_stores {
    ($($label:ident: $kind:ident),+; async fn $name:ident $arguments:tt $body:block) => {
        async fn $name $arguments $body

        mod $name {
            $(#[test]
            fn $label() {
                if let Some(place) = $crate::support::Place::new($crate::support::Kind::$kind) {
                    $crate::support::run(async move || super::$name(&place).await);
                }
            })+
        }
    };
}

macro_rules! on_every_store {
    ($($test:tt)+) => { on_stores!(memory: Memory, sqlite: Sqlite, postgres: Postgres; $($test)+); };
}

/// For a test that needs a restart, or SQL.
macro_rules! on_lasting_stores {
    ($($test:tt)+) => { on_stores!(sqlite: Sqlite, postgres: Postgres; $($test)+); };
}

macro_rules! on_sqlite {
    ($($test:tt)+) => { on_stores!(sqlite: Sqlite; $($test)+); };
}

macro_rules! on_postgres {
    ($($test:tt)+) => { on_stores!(postgres: Postgres; $($test)+); };
}

pub(crate) use {on_every_store, on_lasting_stores, on_postgres, on_sqlite, on_stores};
