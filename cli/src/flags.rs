//! The command line.

use std::time::Duration;

use clap::{Args, Parser, Subcommand};

const EXAMPLES: &str = r#"Examples:
  export TRANSACTORS_STORE=sqlite:ledger.db
  transactors status
  transactors keys account | head
  transactors get account ann > ann.json
  transactors put account ann < ann.json
  transactors send account ann deposit '{"amount": 5}'
  transactors dead --error timeout --json
  transactors resend --all
  transactors copy sqlite:backup.db

A change is a request, which a running service checks and applies. If none does in time, the request
stays in the store, and is applied once when one starts: do not repeat it.

The exit status is 1 if anything fails or a request is refused, and otherwise 0."#;

/// Looks into a store of the `transactors` crate and mends it, while its services run.
#[derive(Parser)]
#[command(name = "transactors", version, after_help = EXAMPLES)]
pub struct Flags {
    /// The store: `sqlite:PATH` or `postgres://USER@HOST/DATABASE`
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "TRANSACTORS_STORE",
        hide_env_values = true
    )]
    pub store: Option<String>,
    /// Print a line of JSON for each row, with nothing cut short
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show what the store holds, what is stuck and since when, and the commonest errors
    Status,
    #[command(flatten)]
    List(Listing),
    #[command(flatten)]
    Change(Change),
    /// Copy the store, as it is at one instant, into an empty one
    #[command(after_help = "Example:\n  transactors copy sqlite:backup.db")]
    Copy {
        /// The store to make, or an empty one
        url: String,
    },
}

#[derive(Subcommand)]
pub enum Listing {
    /// List the keys of a type
    #[command(after_help = "Example:\n  transactors keys account --prefix team-")]
    Keys {
        /// The name under which the type is stored
        #[arg(value_name = "TYPE")]
        type_name: String,
        /// Only those that begin with this
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        prefix: String,
        #[command(flatten)]
        limit: Limit,
    },
    /// Print the JSON of a state
    #[command(after_help = "Example:\n  transactors get account ann")]
    Get(Target),
    /// List the mail that waits, by recipient
    #[command(after_help = "Example:\n  transactors mail --type account --key ann")]
    Mail(MailFilter),
    /// List the timers that are pending, the next first
    #[command(after_help = "Example:\n  transactors timers --overdue")]
    Timers {
        #[command(flatten)]
        filter: MailFilter,
        /// Only those that are due
        #[arg(long)]
        overdue: bool,
    },
    /// List the items of outboxes, the oldest first
    #[command(after_help = "Example:\n  transactors outbox --name charges --failing")]
    Outbox {
        /// Only those of this outbox
        #[arg(long)]
        name: Option<String>,
        /// Only those that have failed, and are to be tried again
        #[arg(long)]
        failing: bool,
        #[command(flatten)]
        limit: Limit,
    },
    /// List the dead letters, the oldest first
    #[command(after_help = "Example:\n  transactors dead --type account --error 'lack of funds'")]
    Dead {
        #[command(flatten)]
        filter: MailFilter,
        /// Only the jobs of this outbox
        #[arg(long, value_name = "NAME")]
        outbox: Option<String>,
        /// Only those whose error contains this
        #[arg(long, value_name = "TEXT")]
        error: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum Change {
    /// Replace a state with the JSON on standard input, also one that cannot be decoded
    #[command(after_help = "Example:\n  transactors put account ann < ann.json")]
    Put {
        #[command(flatten)]
        target: Target,
        /// Make the transactor if it has no state
        #[arg(long)]
        create: bool,
        /// The version of the type that the JSON is of [default: that of the state which it replaces]
        #[arg(long, value_name = "NUMBER")]
        state_version: Option<u32>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Remove a transactor with its mail and timers, also one that cannot be decoded
    #[command(after_help = "Example:\n  transactors remove account ann")]
    Remove {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        wait: Wait,
    },
    /// Send mail
    #[command(after_help = "Example:\n  transactors send account ann deposit '{\"amount\": 5}'")]
    Send {
        #[command(flatten)]
        target: Target,
        /// A `#[mail]` method of the type
        method: String,
        /// An object with each argument under its name
        #[arg(value_name = "JSON", default_value = "{}")]
        arguments: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Cancel a timer
    #[command(after_help = "Example:\n  transactors cancel account ann reminder")]
    Cancel {
        #[command(flatten)]
        target: Target,
        /// The timer's name
        timer: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Turn dead letters into mail or jobs again
    #[command(after_help = "Example:\n  transactors resend 17 18")]
    Resend {
        #[command(flatten)]
        letters: Letters,
        #[command(flatten)]
        wait: Wait,
    },
    /// Delete dead letters
    #[command(after_help = "Example:\n  transactors discard --all --yes")]
    Discard {
        #[command(flatten)]
        letters: Letters,
        /// With `--all`, do not ask first
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(Args)]
pub struct Target {
    /// The name under which the transactor's type is stored
    #[arg(value_name = "TYPE")]
    pub type_name: String,
    /// The transactor's key
    #[arg(allow_negative_numbers = true)]
    pub key: String,
}

#[derive(Args)]
pub struct MailFilter {
    /// Only those for this type
    #[arg(long = "type", value_name = "TYPE")]
    pub type_name: Option<String>,
    /// Only those for this key
    #[arg(long, allow_negative_numbers = true)]
    pub key: Option<String>,
    /// Only those for this method
    #[arg(long)]
    pub method: Option<String>,
    #[command(flatten)]
    pub limit: Limit,
}

#[derive(Args, Clone, Copy)]
pub struct Limit {
    /// Stop after so many
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
}

impl Limit {
    pub fn rows(self) -> usize {
        self.limit.unwrap_or(usize::MAX)
    }
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Letters {
    /// The ids that `dead` shows
    #[arg(value_name = "ID")]
    ids: Vec<u64>,
    /// All that there are now
    #[arg(long)]
    all: bool,
}

impl Letters {
    /// `None` stands for all.
    pub fn ids(&self) -> Option<&[u64]> {
        (!self.all).then_some(&self.ids)
    }
}

#[derive(Args, Clone, Copy)]
pub struct Wait {
    /// How long to wait for a service to answer
    #[arg(long, value_name = "SECONDS", default_value_t = 5)]
    wait: u64,
}

impl Wait {
    pub fn limit(self) -> Duration {
        Duration::from_secs(self.wait)
    }
}
