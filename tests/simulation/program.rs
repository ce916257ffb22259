//! The language of simulated programs.

use std::fmt;
use std::sync::Arc;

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

#[derive(Clone, Debug)]
pub struct Program {
    pub vars: Vec<VarKind>,
    /// The capacity of each mailbox, if it has one.
    pub mailboxes: Vec<Option<usize>>,
    /// The same for the mailboxes that are served.
    pub servers: Vec<Option<usize>>,
    pub barrier_parties: usize,
    /// Whether its blocks also write to a store that misbehaves.
    pub has_store: bool,
    /// A task goes on to its next operation however the last one ended.
    pub tasks: Vec<Vec<Op>>,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "variables {:?}, mailboxes {:?}, servers {:?}, barrier of {}",
            self.vars, self.mailboxes, self.servers, self.barrier_parties
        )?;
        for (index, task) in self.tasks.iter().enumerate() {
            writeln!(f, "task {index}:")?;
            for op in task {
                writeln!(f, "    {op:?}")?;
            }
        }
        Ok(())
    }
}
