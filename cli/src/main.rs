//! The command `transactors`: looks into a store and mends it, while its services run.

mod changes;
mod flags;
mod input;
mod listings;
mod names;
mod output;
mod status;
mod text;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use transactors::admin::Admin;

use crate::flags::{Command, Flags};
use crate::output::{Cell, Output};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let failure = match Flags::try_parse() {
        Ok(flags) => match run(flags).await {
            Err(error) if !is_closed_pipe(&error) => format!("error: {}\n", text::describe(&error)),
            _ => return ExitCode::SUCCESS,
        },
        Err(mistake) if mistake.use_stderr() => text::escape_lines(&mistake.to_string()),
        Err(help) => {
            let _ = help.print();
            return ExitCode::SUCCESS;
        }
    };
    let _ = std::io::stderr().write_all(text::hide_passwords(&failure).as_bytes());
    ExitCode::FAILURE
}

/// Whoever reads the output has seen enough, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

async fn run(Flags { store, json, command }: Flags) -> Result<()> {
    let url = store.context("no store is named. Give `--store URL`, or set TRANSACTORS_STORE")?;
    let (admin, mut output) = (Admin::open(&url).await?, Output::new(json));
    let outcome = match command {
        Command::Status => status::show(&admin.status().await?, &mut output),
        Command::List(listing) => listings::show(&admin, listing, &mut output).await,
        Command::Change(change) => changes::request(&admin, change, &mut output).await,
        Command::Copy { url } => copy(&admin, &url, &mut output).await,
    };
    // All that had to be durable is by now, so a failure to close loses nothing.
    let _ = admin.close().await;
    outcome.and(output.flush())
}

async fn copy(admin: &Admin, url: &str, output: &mut Output) -> Result<()> {
    let style = ProgressStyle::with_template("copying {wide_bar} {percent}%, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    let shown = bar.clone();
    let progress = move |rows, total| {
        shown.set_length(total);
        shown.set_position(rows);
    };
    let copied = admin.copy_to(url, progress).await;
    bar.finish_and_clear();
    copied.context("nothing is copied")?;
    let rows = bar.position();
    output.message(&format!("Copied {rows} rows."), [("copied", Cell::Number(rows))])
}
