//! Lists of numbers, each kept in one of the ways that the crate offers.

use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use transactors::{Addr, Mailbox, Reply, Result, TVar, Transactor, spawn, transactor};

use crate::index_list;

#[derive(Clone, Copy, Debug)]
pub enum Storage {
    Plain,
    Chained,
    Served,
    Methods,
    Stored,
    /// A range of an index.
    Indexed,
}

#[derive(Clone, Debug)]
pub enum Access {
    /// `list` is what was seen, once the read has been made.
    Read {
        key: usize,
        list: Option<Vec<i64>>,
    },
    Append {
        key: usize,
        element: i64,
    },
}

impl Access {
    pub fn read(key: usize) -> Self {
        Self::Read { key, list: None }
    }

    pub fn key(&self) -> usize {
        let (Self::Read { key, .. } | Self::Append { key, .. }) = self;
        *key
    }
}

pub struct Store(Vec<List>);

impl Store {
    /// `disk` has the lists that are stored.
    pub fn new(keys: &[Storage], disk: &transactors::Store) -> Self {
        Self(keys.iter().enumerate().map(|(key, &storage)| List::new(storage, key, disk)).collect())
    }

    pub fn keys(&self) -> usize {
        self.0.len()
    }

    /// Makes the accesses in order, and returns them with their reads filled in.
    pub async fn perform(&self, accesses: &[Access]) -> Result<Vec<Access>> {
        let mut done = accesses.to_vec();
        for access in &mut done {
            self.make(access).await?;
        }
        Ok(done)
    }

    /// The same with all of them joined, which keeps their order if they are method calls.
    pub async fn perform_joined(&self, accesses: &[Access]) -> Result<Vec<Access>> {
        let mut done = accesses.to_vec();
        try_join_all(done.iter_mut().map(|access| self.make(access))).await?;
        Ok(done)
    }

    async fn make(&self, access: &mut Access) -> Result<()> {
        match access {
            Access::Read { key, list } => *list = Some(self.0[*key].read().await?),
            Access::Append { key, element } => self.0[*key].append(*element).await?,
        }
        // Gives other threads a chance to get in between two accesses.
        std::thread::yield_now();
        Ok(())
    }
}

enum List {
    Shared(TVar<Vec<i64>>),
    Served(Addr<Request>),
    Methods(NumbersRef),
    Stored(KeptRef),
    Indexed(transactors::Store, i64),
}

impl List {
    fn new(storage: Storage, key: usize, disk: &transactors::Store) -> Self {
        match storage {
            Storage::Plain => Self::Shared(TVar::new(Vec::new())),
            Storage::Chained => Self::Shared(TVar::chained(Vec::new())),
            Storage::Served => Self::Served(spawn(Keeper { list: TVar::new(Vec::new()) })),
            Storage::Methods => Self::Methods(NumbersRef::new(Numbers(Vec::new()))),
            Storage::Stored => Self::Stored(disk.get::<Kept>(key)),
            Storage::Indexed => Self::Indexed(disk.clone(), key as i64),
        }
    }

    async fn read(&self) -> Result<Vec<i64>> {
        match self {
            Self::Shared(list) => Ok(list.get().await),
            Self::Served(keeper) => keeper.ask(Request::Read).await,
            Self::Methods(numbers) => numbers.read().await,
            Self::Stored(kept) => kept.read().await,
            Self::Indexed(disk, key) => index_list::read(disk, *key).await,
        }
    }

    async fn append(&self, element: i64) -> Result<()> {
        match (self, element % 2) {
            (Self::Shared(list), 0) => list.update(|list| list.push(element)).await,
            (Self::Shared(list), _) => list.apply(move |list| list.push(element)).await,
            (Self::Served(keeper), _) => keeper.ask(|done| Request::Append(element, done)).await?,
            (Self::Methods(numbers), 0) => numbers.append(element).await?,
            (Self::Methods(numbers), _) => numbers.append_slowly(element).await?,
            (Self::Stored(kept), _) => kept.append(element).await?,
            (Self::Indexed(disk, key), _) => _ = index_list::append(disk, *key, element).await?,
        }
        Ok(())
    }
}

#[derive(Clone)]
struct Numbers(Vec<i64>);

#[transactor]
impl Numbers {
    pub fn read(&self) -> Vec<i64> {
        self.0.clone()
    }

    pub fn append(&mut self, element: i64) {
        self.0.push(element);
    }

    pub async fn append_slowly(&mut self, element: i64) {
        tokio::task::yield_now().await;
        self.append(element);
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Kept(Vec<i64>);

#[transactor(stored = "list")]
impl Kept {
    pub fn read(&self) -> Vec<i64> {
        self.0.clone()
    }

    pub fn append(&mut self, element: i64) {
        self.0.push(element);
    }
}

#[derive(Clone)]
enum Request {
    Read(Reply<Vec<i64>>),
    Append(i64, Reply<()>),
}

struct Keeper {
    list: TVar<Vec<i64>>,
}

impl Keeper {
    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Read(reply) => reply.send(self.list.get().await),
            Request::Append(element, done) => {
                self.list.update(|list| list.push(element)).await;
                done.send(());
            }
        }
        Ok(())
    }
}

impl Transactor for Keeper {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        mailbox.serve(|request| self.handle(request)).await
    }
}
