//! Building an index while writes go on, and deleting one that has been dropped.
//!
//! 1. A block activates the index, by adding it to the catalog. Each write reads the catalog, so it
//!    either commits before that block, or maintains the index.
//! 2. Steps then go through the type's keys in order. Each is a block that reads some states, adds their
//!    entries, and moves the build's position. So a step counts once, whoever runs it, whatever crashes.
//! 3. The keys come from a plain scan. A transactor that it misses has been created since the
//!    activation, and so is listed already.
//! 4. The last step marks the index as built. Queries use it only from then on.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Either, select, try_join_all};

use super::indexed::{Indexed, entry_key, entry_range};
use super::key::{self, PAST};
use crate::backend::format::{INDEX_BUILDS, INDEX_ENTRY_KEYS, STATES_BY_KEY};
use crate::backend::{Direction, Lease, Scan};
use crate::store::address::Address;
use crate::store::catalog::{Active, Build, BuildEnd, Catalog, Stage};
use crate::store::core::{Core, Fetched, Pool, RowVar, note};
use crate::table::{Range, Row, RowKey, Text, Write, values};
use crate::txn::Suspension;
use crate::util::background::{self, BackgroundTask};
use crate::util::random::random;
use crate::{Block, Error, Result, atomic};

/// A step takes fewer if their states have over 1 MiB together.
const STATES_PER_STEP: usize = 256;
const DELETIONS_PER_STEP: usize = 1024;
/// How often a process looks whether another has finished a build, or has given it up.
const LEASE_POLL: Duration = Duration::from_millis(50);
const PAUSE_AFTER_OUTAGE: Duration = Duration::from_secs(1);

/// How far a build has to get for one who waits.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    Activated,
    /// Built or stuck.
    Ended,
    Built,
}

struct Task(BoxFuture<'static, ()>);

impl BackgroundTask for Task {
    fn run(&mut self) -> impl Future<Output = ()> + Send {
        &mut self.0
    }
}

impl Indexed {
    /// Builds the index at `position`, unless that is being done, and waits for `goal`. The build goes
    /// on if this is dropped.
    pub(super) fn await_build(&self, position: usize, goal: Goal) -> Suspension {
        let this = self.clone();
        Box::pin(async move {
            let mut is_first = true;
            loop {
                let (build, is_new) = this.start_build(position);
                let activated = async {
                    match goal {
                        Goal::Activated => drop(build.activated.wait().await),
                        Goal::Ended | Goal::Built => std::future::pending().await,
                    }
                };
                let (ended, activated) =
                    (std::pin::pin!(build.ended.wait()), std::pin::pin!(activated));
                let Either::Left((end, _)) = select(ended, activated).await else {
                    return Ok(());
                };
                match end.clone()? {
                    // A build that had begun before may have met a state that has been mended since.
                    BuildEnd::Stuck(_) if goal == Goal::Built && is_first && !is_new => {}
                    BuildEnd::Stuck(error) if goal == Goal::Built => return Err(error),
                    BuildEnd::Dropped if goal == Goal::Built => {}
                    _ => return Ok(()),
                }
                is_first = false;
            }
        })
    }

    /// The build that is running, and whether this call has started it.
    pub(super) fn start_build(&self, position: usize) -> (Arc<Build>, bool) {
        let mut running = self.indexes().builds[position].lock();
        if let Some(build) = &*running {
            return (build.clone(), false);
        }
        let build = running.insert(Arc::default()).clone();
        drop(running);
        let (this, own) = (self.clone(), build.clone());
        background::spawn(Task(Box::pin(async move {
            let end = this.store.core.while_open(this.build(position, &own)).await;
            this.indexes().builds[position].lock().take();
            let _ = own.ended.set(match end.unwrap_or(Err(Error::Closed)) {
                // It is a step that is in doubt, and nothing that those who wait have done.
                Err(Error::InDoubt(why)) => Err(Error::Store(why)),
                end => end,
            });
        })));
        (build, true)
    }

    async fn build(&self, position: usize, build: &Build) -> Result<BuildEnd> {
        let block = Block::new().name("index build");
        let (id, has_dropped) = block.run(|| self.activate(position)).await?;
        let _ = build.activated.set(());
        if has_dropped {
            self.start_sweep();
        }
        let _lease = match self.await_lease(id).await? {
            Ok(lease) => lease,
            Err(end) => return Ok(end),
        };
        loop {
            if let Some(end) = block.run(|| self.step(position, id)).await? {
                if let BuildEnd::Stuck(error) = &end {
                    tracing::warn!(%error, "an index cannot be built");
                }
                return Ok(end);
            }
        }
    }

    /// Returns the id of the index, and whether it has replaced another.
    async fn activate(&self, position: usize) -> Result<(i64, bool)> {
        if let Some(active) = self.find(&*self.catalog().await?, position)? {
            return Ok((active.id, false));
        }
        let signature = self.indexes().declared[position].clone();
        let (id, mut replaces) = ((random() >> 1).cast_signed(), Vec::new());
        let add = |catalog: &mut Catalog| {
            if let Some(earlier) = catalog.drop_index(&signature.name) {
                replaces = [earlier.replaces, vec![earlier.signature.fingerprint()]].concat();
            }
            let replaces = replaces.clone();
            catalog.indexes.push(Active { id, signature, stage: Stage::Building, replaces });
        };
        self.edit_catalog(add).await?;
        Ok((id, !replaces.is_empty()))
    }

    /// Waits while another process builds the index. Gives the end of the build if that comes first.
    async fn await_lease(&self, id: i64) -> Result<Result<Lease, BuildEnd>> {
        let (core, name) = (&self.store.core, build_key(id));
        loop {
            match atomic(|| self.catalog()).await?.with_id(id).map(|index| index.stage) {
                None => return Ok(Err(BuildEnd::Dropped)),
                Some(Stage::Built) => return Ok(Err(BuildEnd::Built)),
                Some(Stage::Building | Stage::Stuck) => {}
            }
            if let Some(lease) = core.ask(|backend| backend.lease(&name)).await? {
                return Ok(Ok(lease));
            }
            core.clock.sleep(LEASE_POLL).await;
        }
    }

    /// One step, in the current block. Gives `None` if more have to follow.
    async fn step(&self, position: usize, id: i64) -> Result<Option<BuildEnd>> {
        let catalog = self.catalog().await?;
        let index = match catalog.with_id(id) {
            None => return Ok(Some(BuildEnd::Dropped)),
            Some(index) if index.stage == Stage::Built => return Ok(Some(BuildEnd::Built)),
            Some(index) => index,
        };
        let (stage, end) = match atomic(|| self.list_next_states(position, index)).await {
            Ok(true) => (Stage::Building, None),
            Ok(false) => (Stage::Built, Some(BuildEnd::Built)),
            Err(error) if error.is_outage() || matches!(error, Error::Closed) => return Err(error),
            Err(error) => (Stage::Stuck, Some(BuildEnd::Stuck(error))),
        };
        if stage != index.stage {
            self.edit_catalog(|catalog| {
                let own = catalog.indexes.iter_mut().filter(|index| index.id == id);
                own.for_each(|index| index.stage = stage);
            })
            .await?;
        }
        Ok(end)
    }

    /// Returns whether there are more.
    async fn list_next_states(&self, position: usize, index: &Active) -> Result<bool> {
        let (name, progress) = (&index.signature.name, self.progress(index.id).await?);
        let first = values![progress.get().await];
        // Whole rows, so that the page is bounded by the size of the states that the step will hold.
        let scan = Scan::new(&STATES_BY_KEY, values![self.type_name()], first, STATES_PER_STEP);
        let page = self.store.core.scan(scan).await?;
        let owners = page.rows.iter().map(|found| Address::read(&mut found.row().fields()).key);
        let owners = Vec::from_iter(owners);
        let keys = try_join_all(owners.iter().map(|owner| async move {
            let keys = self.read_keys(owner.clone(), position).await;
            keys.map_err(|error| cannot_list(name, &self.address(owner), error))
        }));
        let keys = keys.await?;
        let listed = owners.iter().zip(&keys);
        let listed = listed.flat_map(|(owner, keys)| keys.iter().map(move |(_, key)| (key, owner)));
        let listed = Vec::from_iter(listed);
        let entries =
            listed.iter().map(|(key, owner)| entry_key(index.id, &key::entry(key, owner)));
        // First, so that the checks also find duplicates within this step.
        self.write_entries(&Vec::from_iter(entries.map(|entry| (entry, true)))).await;
        if index.signature.is_unique {
            let checks = listed.iter().map(|(key, owner)| self.check_unique(index, key, owner));
            try_join_all(Vec::from_iter(checks)).await?;
        }
        let next =
            owners.last().filter(|_| page.has_more).map(|last| Text::from(format!("{last}\0")));
        progress.set(next.clone().unwrap_or_default()).await;
        note(match &next {
            Some(next) => Write::put(&INDEX_BUILDS, values![index.id, next]),
            None => Write::Delete(build_key(index.id)),
        });
        Ok(next.is_some())
    }

    /// The first key that the build has yet to reach.
    async fn progress(&self, id: i64) -> Result<RowVar<Text>> {
        let core = &self.store.core;
        let entry = core.entry(Pool::Other, &build_key(id));
        let fetch = || {
            let (core, key) = (core.clone(), entry.key.clone());
            let next = |row: Option<Row>| row.and_then(|row| row.last()?.as_text().cloned());
            async move {
                Ok(Fetched::new(
                    "the build of an index",
                    core.get(key, next).await?.unwrap_or_default(),
                    0,
                ))
            }
        };
        core.load(&entry, fetch).await
    }

    /// Deletes the entries of the indexes that have been dropped, in the background.
    pub(super) fn start_sweep(&self) {
        let this = self.clone();
        background::spawn(Task(Box::pin(async move {
            let core = &this.store.core;
            let work = async {
                let _alone = this.indexes().sweeping.lock().await;
                while let Err(error) = this.sweep().await {
                    if !error.is_outage() && !matches!(error, Error::InDoubt(_)) {
                        return tracing::warn!(%error, "a dropped index cannot be deleted");
                    }
                    core.clock.sleep(PAUSE_AFTER_OUTAGE).await;
                }
            };
            core.while_open(work).await;
        })));
    }

    /// No block reads or writes these entries any more, so it needs to validate nothing of them.
    async fn sweep(&self) -> Result<()> {
        let core = &self.store.core;
        while let Some(&id) = atomic(|| self.catalog()).await?.dropped.first() {
            let (mut rest, resets) = (entry_range(id, &[], &[PAST]), core.resets());
            loop {
                let index = &INDEX_ENTRY_KEYS;
                let scan = Scan::of_keys(index, &rest, Direction::Forward, DELETIONS_PER_STEP);
                let (keys, _) = core.scan_keys(scan).await?;
                let Some((first, last)) = keys.first().zip(keys.last()) else { break };
                rest.start = last.successor();
                let [first, last] = [first, last].map(|key| key.values()[1..].to_vec());
                let range = Range { index, fixed: values![id].into(), first, last };
                core.write(|| [Write::DeleteRange(range.clone().into())]).await?;
            }
            let forget = atomic(|| async {
                self.catalog().await?;
                // After a failover, some of the deletions may have been lost.
                if core.resets() == resets {
                    self.edit_catalog(|catalog| catalog.dropped.retain(|other| *other != id))
                        .await?;
                    note(Write::Delete(build_key(id)));
                }
                Ok(())
            });
            forget.await?;
        }
        Ok(())
    }
}

/// The last transactor that the build of the index `id` has listed, if that has begun and not ended.
pub(in crate::store) async fn last_key(core: &Core, id: i64) -> Result<Option<String>> {
    core.get(build_key(id), |row| Some(row?[1].as_text()?.strip_suffix('\0')?.into())).await
}

fn build_key(id: i64) -> RowKey {
    RowKey::new(&INDEX_BUILDS, values![id])
}

/// Keeps the kind of `error`, which says what to do about it.
fn cannot_list(index: &str, owner: &Address, error: Error) -> Error {
    let subject = format!("the index `{index}` cannot list {owner}");
    match error {
        Error::Misuse(why) => Error::misuse(format_args!("{subject}: {why}")),
        Error::Panicked(why) => Error::panicked(&format!("{subject}: {why}")),
        other => other.context(subject),
    }
}
