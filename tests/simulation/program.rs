//! The language of simulated programs.

use std::fmt;
use std::sync::Arc;

use transactors::__simulation::Tuning;

pub type Body = Arc<[Op]>;

/// One operation. Variables, mailboxes and servers are named by index.
#[derive(Clone, Debug)]
pub enum Op {
    Get(usize),
    /// Reads the committed value with `TVar::load`; only outside blocks.
    Load(usize),
    /// Appends to a variable's list, and looks at what was there.
    Update(usize),
    /// Appends without looking.
    Apply(usize),
    /// Appends with a `get`, a yield and a `set`; only inside blocks.
    Rewrite(usize),
    /// Retries unless the variable's list has this length or more.
    WaitUntil(usize, usize),
    Send(usize, Colour),
    /// Receives a message of the given colour, or of either.
    Receive(usize, Option<Colour>),
    Barrier,
    /// Has a server run the body, and waits for its answer.
    Ask(usize, Body),
    /// Has a server run the body, one way.
    Tell(usize, Body),
    /// Runs requests at the same time, until all have returned or one has failed; only inside blocks.
    Join(Polling, Body),
    Atomic(Body),
    OrElse(Body, Body),
    Yield,
    SleepMillis(u64),
    Fail,
    Panic,
    Restart,
    /// Drops a server's `serve` future, and starts another on the same mailbox.
    Kill(usize),
    /// Drops the operation's future if the fuse burns out first.
    Cancel(Fuse, Box<Op>),
    /// Carries on after an error or a panic.
    Catch(Box<Op>),
    /// Acts only the first time that it is reached.
    Once(Box<Op>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Colour {
    Red,
    Blue,
}

/// How joined operations are polled, once each has been begun in order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Polling {
    InOrder,
    Reversed,
    /// Each has a waker of its own.
    WhenWoken,
}

#[derive(Clone, Copy, Debug)]
pub enum Fuse {
    Polls(u32),
    Millis(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum VarKind {
    Plain,
    Chained,
}

/// What the programs of a campaign have to do with a store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreUse {
    None,
    /// Their blocks also write to one that misbehaves.
    Writes,
    /// Besides, each plain variable is a range of an index, and so is used only inside blocks.
    Queries,
    /// The same with the validation of ranges turned off, for a control.
    UnvalidatedQueries,
}

impl StoreUse {
    pub fn has_queries(self) -> bool {
        matches!(self, Self::Queries | Self::UnvalidatedQueries)
    }
}

#[derive(Clone, Debug)]
pub struct Program {
    pub vars: Vec<VarKind>,
    /// The capacity of each mailbox, if it has one.
    pub mailboxes: Vec<Option<usize>>,
    /// The same for the mailboxes that are served.
    pub servers: Vec<Option<usize>>,
    pub barrier_parties: usize,
    pub store_use: StoreUse,
    pub tuning: Tuning,
    /// Whether tasks often begin a turn with tokio's budget all but spent.
    pub is_short_of_budget: bool,
    /// A task goes on to its next operation however the last one ended.
    pub tasks: Vec<Vec<Op>>,
}

impl Program {
    pub fn has_store(&self) -> bool {
        self.store_use != StoreUse::None
    }

    pub fn is_range(&self, var: usize) -> bool {
        self.store_use.has_queries() && self.vars[var] == VarKind::Plain
    }
}

impl Default for Program {
    fn default() -> Self {
        Self {
            vars: Vec::new(),
            mailboxes: Vec::new(),
            servers: Vec::new(),
            barrier_parties: 2,
            store_use: StoreUse::None,
            tuning: Tuning::DEFAULT,
            is_short_of_budget: false,
            tasks: Vec::new(),
        }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "variables {:?}, mailboxes {:?}, servers {:?}, barrier of {}",
            self.vars, self.mailboxes, self.servers, self.barrier_parties
        )?;
        let (own, usual) = (format!("{:#?}", self.tuning), format!("{:#?}", Tuning::DEFAULT));
        for (line, _) in own.lines().zip(usual.lines()).filter(|(own, usual)| own != usual) {
            writeln!(f, "with {}", line.trim_matches([' ', ',']))?;
        }
        if self.is_short_of_budget {
            writeln!(f, "short of budget")?;
        }
        for (index, task) in self.tasks.iter().enumerate() {
            writeln!(f, "task {index}:")?;
            for op in task {
                writeln!(f, "    {op:?}")?;
            }
        }
        Ok(())
    }
}
