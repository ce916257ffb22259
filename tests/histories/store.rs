//! Lists of numbers, each kept in one of the ways that the crate offers.

use transactors::{Addr, Mailbox, Reply, Result, TVar, Transactor, spawn};

#[derive(Clone, Copy, Debug)]
pub enum Storage {
    Plain,
    Chained,
    Served,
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
    pub fn new(keys: &[Storage]) -> Self {
        Self(keys.iter().map(|&storage| List::new(storage)).collect())
    }

    pub fn keys(&self) -> usize {
        self.0.len()
    }

    /// Makes the accesses in order, and returns them with their reads filled in.
    pub async fn perform(&self, accesses: &[Access]) -> Result<Vec<Access>> {
        let mut done = accesses.to_vec();
        for access in &mut done {
            match access {
                Access::Read { key, list } => *list = Some(self.0[*key].read().await?),
                Access::Append { key, element } => self.0[*key].append(*element).await?,
            }
            // Gives other threads a chance to get in between two accesses.
            std::thread::yield_now();
        }
        Ok(done)
    }
}

enum List {
    Shared(TVar<Vec<i64>>),
    Served(Addr<Request>),
}

impl List {
    fn new(storage: Storage) -> Self {
        match storage {
            Storage::Plain => Self::Shared(TVar::new(Vec::new())),
            Storage::Chained => Self::Shared(TVar::chained(Vec::new())),
            Storage::Served => Self::Served(spawn(Keeper { list: TVar::new(Vec::new()) })),
        }
    }

    async fn read(&self) -> Result<Vec<i64>> {
        match self {
            Self::Shared(list) => Ok(list.get().await),
            Self::Served(keeper) => keeper.ask(Request::Read).await,
        }
    }

    async fn append(&self, element: i64) -> Result<()> {
        match (self, element % 2) {
            (Self::Shared(list), 0) => list.update(|list| list.push(element)).await,
            (Self::Shared(list), _) => list.apply(move |list| list.push(element)).await,
            (Self::Served(keeper), _) => keeper.ask(|done| Request::Append(element, done)).await?,
        }
        Ok(())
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
