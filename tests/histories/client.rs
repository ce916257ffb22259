//! A client that runs random transactions, alone or split over a cluster.

use std::sync::Arc;

use fastrand::Rng;
use futures::future::join_all;
use transactors::{Barrier, Error, Result, atomic, atomic_blocking, mailbox};

use crate::journal::{Journal, Refused};
use crate::store::{Access, Store};

const TRANSACTIONS: usize = 30;
const MAX_CLUSTER: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Style {
    Block,
    /// An inner block that fails, and then one that counts.
    Nested,
    /// A block whose accesses are joined.
    Joined,
    /// `atomic_blocking`, on a thread outside the runtime.
    Blocking,
    /// One access, outside any block.
    Bare,
    /// Blocks with keys of their own, recorded as one transaction: nobody may see half of it.
    WholeCluster,
    /// Blocks that share keys, recorded one by one: their accesses need a serial order too.
    SharingCluster,
}

pub struct Client {
    index: usize,
    rng: Rng,
    next_element: i64,
    store: Arc<Store>,
    journal: Arc<Journal>,
}

impl Client {
    pub fn new(index: usize, rng: Rng, store: Arc<Store>, journal: Arc<Journal>) -> Self {
        Self { index, rng, next_element: index as i64 * 1_000_000, store, journal }
    }

    pub async fn run(mut self, styles: &[Style]) {
        for _ in 0..TRANSACTIONS {
            let style = styles[self.rng.usize(..styles.len())];
            self.transact(style).await;
        }
    }

    async fn transact(&mut self, style: Style) {
        let mut accesses = self.accesses();
        let refuse = self.rng.u8(..10) == 0;
        let (store, journal) = (Arc::clone(&self.store), Arc::clone(&self.journal));
        let process = self.index * MAX_CLUSTER;
        match style {
            Style::Block => {
                let block = atomic(|| attempt(&store, &accesses, refuse));
                journal.record(process, &accesses, block).await;
            }
            Style::Nested => {
                let undone = self.accesses();
                let block = atomic(|| async {
                    let inner = atomic(|| attempt(&store, &undone, true)).await;
                    assert!(inner.is_err());
                    atomic(|| attempt(&store, &accesses, refuse)).await
                });
                journal.record(process, &accesses, block).await;
            }
            Style::Joined => {
                let block = atomic(|| async {
                    let done = store.perform_joined(&accesses).await?;
                    if refuse { Err(Error::abort(Refused)) } else { Ok(done) }
                });
                journal.record(process, &accesses, block).await;
            }
            Style::Blocking => {
                let own = accesses.clone();
                let (result, outcome) = tokio::sync::oneshot::channel();
                let block = async {
                    let run = move || atomic_blocking(|| attempt(&store, &own, refuse));
                    std::thread::spawn(move || result.send(run()));
                    outcome.await.expect("the thread panicked")
                };
                journal.record(process, &accesses, block).await;
            }
            Style::Bare => {
                accesses.truncate(1);
                journal.record(process, &accesses, store.perform(&accesses)).await;
            }
            Style::WholeCluster => {
                let size = self.rng.usize(2..=MAX_CLUSTER);
                accesses.extend(self.accesses());
                accesses.sort_by_key(|access| access.key() % size);
                let share = |member| accesses.iter().filter(move |a| a.key() % size == member);
                let members =
                    self.cluster((0..size).map(|m| share(m).cloned().collect()).collect());
                let whole = async {
                    let shares: Result<Vec<_>> = join_all(members).await.into_iter().collect();
                    Ok(shares?.concat())
                };
                journal.record(process, &accesses, whole).await;
            }
            Style::SharingCluster => {
                let size = self.rng.usize(2..=MAX_CLUSTER);
                let shares: Vec<_> = (0..size).map(|_| self.accesses()).collect();
                let members = self.cluster(shares.clone()).into_iter().zip(&shares).zip(process..);
                let mut recorded = Vec::new();
                for ((member, share), process) in members {
                    recorded.push(journal.record(process, share, member));
                }
                join_all(recorded).await;
            }
        }
    }

    fn accesses(&mut self) -> Vec<Access> {
        (0..self.rng.usize(1..=4)).map(|_| self.access()).collect()
    }

    fn access(&mut self) -> Access {
        let key = self.rng.usize(..self.store.keys());
        if self.rng.bool() {
            return Access::read(key);
        }
        self.next_element += 1;
        Access::Append { key, element: self.next_element }
    }

    /// One block for each share, tied together by a barrier or by a ring of messages. Each runs
    /// in a task of its own once its future is polled.
    fn cluster(
        &mut self,
        shares: Vec<Vec<Access>>,
    ) -> Vec<impl Future<Output = Result<Vec<Access>>> + use<>> {
        let barrier = self.rng.bool().then(|| Barrier::new(shares.len()));
        let (mut neighbours, inboxes): (Vec<_>, Vec<_>) = shares.iter().map(|_| mailbox()).unzip();
        neighbours.rotate_left(1);
        let members = shares.into_iter().zip(neighbours).zip(inboxes);
        members
            .map(|((share, neighbour), inbox)| {
                let (store, barrier) = (Arc::clone(&self.store), barrier.clone());
                let member = async move {
                    atomic(|| async {
                        if let Some(barrier) = &barrier {
                            barrier.wait().await?;
                        } else {
                            neighbour.send(()).await?;
                            inbox.receive().await?;
                        }
                        store.perform(&share).await
                    })
                    .await
                };
                async { tokio::spawn(member).await.expect("a member panicked") }
            })
            .collect()
    }
}

async fn attempt(store: &Store, accesses: &[Access], refuse: bool) -> Result<Vec<Access>> {
    let done = store.perform(accesses).await?;
    if refuse { Err(Error::abort(Refused)) } else { Ok(done) }
}
