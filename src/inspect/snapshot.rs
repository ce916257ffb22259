//! Who waits for whom, as data.

use std::collections::BTreeMap;
use std::fmt;

use super::{BlockId, Resource, Wait, WaitKind};
use crate::txn::{ParkedTxn, Subject, TxnKind, context, parked_txns};

/// Lists every block that is waiting, what for, and the blocks in its way.
///
/// Blocks that share nothing go on while it looks, so a busy program is not caught at one instant;
/// one that is stuck is shown exactly. Blocks that wait or commit together are held up meanwhile,
/// for a time in proportion to the number of open blocks.
///
/// A task that waits outside any block, such as an idle server, holds nothing and is not listed.
#[must_use]
pub fn snapshot() -> Snapshot {
    let parked = parked_txns().into_iter().map(BlockInfo::parked);
    let mut blocks: BTreeMap<_, _> = parked.map(|block| (block.id, block)).collect();
    let waits = blocks.values().flat_map(|block| &block.waits);
    for id in waits.flat_map(|wait| &wait.blockers).copied().collect::<Vec<_>>() {
        blocks.entry(id).or_insert_with(|| BlockInfo::running(id));
    }
    Snapshot { blocks: blocks.into_values().collect() }
}

/// The id under which snapshots list the block that calls this. `None` outside a block.
///
/// A nested block, and the handler of an `ask` made in a block, have the id of the outermost one.
#[must_use]
pub fn current_block() -> Option<BlockId> {
    context::with(|log| Some(BlockId(log?.txn.block_id())))
}

/// Who waits for whom, from [`snapshot`]. `Display` lists it, and [`to_dot`](Self::to_dot) draws it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The blocks that wait and those that they wait for, oldest first.
    pub blocks: Vec<BlockInfo>,
}

impl Snapshot {
    /// The block with this id. Every blocker of a wait can be found.
    #[must_use]
    pub fn block(&self, id: BlockId) -> Option<&BlockInfo> {
        self.blocks.iter().find(|block| block.id == id)
    }
}

/// One outermost block in a [`Snapshot`]. `Display` says which.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BlockInfo {
    /// The id by which waits refer to the block.
    pub id: BlockId,
    /// From [`Block::name`](crate::Block::name). It is `"TVar call"` for a call on a variable
    /// outside any block, and `"manual"` for a [`manual`](crate::manual) transaction. A method
    /// that is a block of its own gives its name, such as `"Account::pay"`.
    pub name: Option<&'static str>,
    /// The served mailbox, if the block is the handler of a message from outside any block.
    pub serving: Option<Resource>,
    /// The methods that it is in, outermost first, or those that have called `retry`.
    pub methods: Vec<&'static str>,
    /// How far it has got.
    pub state: BlockState,
    /// What stands between it and its commit.
    pub waits: Vec<Wait>,
}

/// How far a block has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BlockState {
    /// A thread is running the block, so only its id is known. It is listed because it is in
    /// another's way.
    Running,
    /// The block is stopped at an `await`.
    Parked,
    /// The block has reached its end, and commits once the blocks that it depends on can.
    Ended,
}

impl BlockInfo {
    /// A block that is known only because it is in another's way.
    fn running(id: BlockId) -> Self {
        let (methods, waits) = (Vec::new(), Vec::new());
        Self { id, name: None, serving: None, methods, state: BlockState::Running, waits }
    }

    /// Converts what the engine reports of a parked or ended block.
    fn parked(seen: ParkedTxn) -> Self {
        let reasons =
            seen.reasons.into_iter().map(|(reason, on, by)| (WaitKind::of(reason), on, by));
        let changes = seen.watched.into_iter().map(|on| (WaitKind::Change, on, Vec::new()));
        let mut waits: Vec<_> = reasons.chain(changes).collect();
        if waits.is_empty() && !seen.has_ended {
            waits.push((WaitKind::Foreign, Subject::Partner, Vec::new()));
        }
        if seen.is_prepared {
            waits.push((WaitKind::Store, Subject::Partner, Vec::new()));
        }
        if !seen.senders.is_empty() {
            waits.push((WaitKind::Sender, Subject::Partner, seen.senders));
        }
        waits.extend(seen.writers.into_iter().map(|(on, by)| (WaitKind::Writer, on, vec![by])));
        Self {
            id: BlockId(seen.id),
            name: match seen.kind {
                TxnKind::Block => seen.name,
                TxnKind::Standalone => Some("TVar call"),
                TxnKind::Manual => Some("manual"),
            },
            serving: seen.serving.and_then(Resource::of),
            methods: seen.methods,
            state: if seen.has_ended { BlockState::Ended } else { BlockState::Parked },
            waits: waits.into_iter().map(|(kind, on, by)| Wait::new(kind, on, by)).collect(),
        }
    }
}

impl fmt::Display for BlockState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Running => "running",
            Self::Parked => "parked",
            Self::Ended => "ended",
        })
    }
}

impl fmt::Display for BlockInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name, &self.serving) {
            (None, Some(mailbox)) => write!(f, "{} handler of {mailbox}", self.id),
            (name, _) => write!(f, "{} {}", self.id, name.unwrap_or("block")),
        }?;
        let methods = self.methods.iter().skip_while(|method| Some(**method) == self.name);
        for (index, method) in methods.enumerate() {
            write!(f, "{} {method}", if index == 0 { " in" } else { "," })?;
        }
        write!(f, " ({})", self.state)
    }
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for block in &self.blocks {
            writeln!(f, "{block}")?;
            for wait in &block.waits {
                write!(f, "    {wait}")?;
                for (index, blocker) in wait.blockers.iter().enumerate() {
                    write!(f, "{} {blocker}", if index == 0 { " ->" } else { "," })?;
                }
                writeln!(f)?;
            }
        }
        Ok(())
    }
}
