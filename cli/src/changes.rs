//! The commands that make a request, and report what has become of it.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures::TryStreamExt;
use transactors::admin::{Admin, BacklogKind, Outcome, Pending};

use crate::flags::{Change, Target};
use crate::input::{confirm, is_interactive, read_json};
use crate::names::{check_transactor, lacks_type};
use crate::output::{Cell, Output};
use crate::text::without_variant;

/// A service looks for requests several times in this.
const PROBE_LIMIT: Duration = Duration::from_secs(3);

pub async fn request(admin: &Admin, change: Change, output: &mut Output) -> Result<()> {
    let (pending, wait) = match change {
        Change::Put { target, create, state_version, wait } => {
            (put(admin, &target, create, state_version).await?, wait)
        }
        Change::Remove { target: Target { type_name, key }, wait } => {
            check_transactor(admin, &type_name, &key).await?;
            (admin.remove(&type_name, &key).await?, wait)
        }
        Change::Send { target: Target { type_name, key }, method, arguments, wait } => {
            check_type_is_served(admin, &type_name).await?;
            (admin.send(&type_name, &key, &method, &arguments).await?, wait)
        }
        Change::Cancel { target, timer, wait } => (cancel(admin, &target, &timer).await?, wait),
        Change::Resend { letters, wait } => (admin.resend(letters.ids()).await?, wait),
        Change::Discard { letters, yes, wait } => {
            if letters.ids().is_none() && !yes {
                confirm_discarding_all(admin).await?;
            }
            (admin.discard(letters.ids()).await?, wait)
        }
    };
    let outcome = pending.outcome(wait.limit()).await;
    report(outcome.context("the request is in the store, but its answer is not known")?, output)
}

fn report(outcome: Outcome, output: &mut Output) -> Result<()> {
    let named = |name: &str| ("outcome", Cell::Text(name.into()));
    match outcome {
        Outcome::Applied => output.message("Applied.", [named("applied")]),
        Outcome::Refused(why) => {
            let why = without_variant(&why);
            if output.is_json {
                output.message("", [named("refused"), ("error", Cell::Error(why.into()))])?;
            }
            bail!("refused: {why}")
        }
        _ => output.message(
            "Still waiting for a service. The request is stored, and will be applied once: do not repeat it.",
            [named("waiting")],
        ),
    }
}

async fn put(
    admin: &Admin,
    target: &Target,
    create: bool,
    version: Option<u32>,
) -> Result<Pending> {
    let Target { type_name, key } = target;
    let earlier = admin.state(type_name, key).await?;
    if earlier.is_none() {
        check_type_is_served(admin, type_name).await?;
        ensure!(
            create,
            "{type_name:?} has no state with the key {key:?}. To make one, add `--create`"
        );
    }
    // What `get` has printed is of the stored version, which may be behind the service's.
    let version = version.or(earlier.and_then(|state| state.version));
    Ok(admin.put(type_name, key, &read_json()?, version).await?)
}

async fn cancel(admin: &Admin, Target { type_name, key }: &Target, timer: &str) -> Result<Pending> {
    let timers = admin.timers(Some(type_name), Some(key));
    if !timers.try_any(|pending| std::future::ready(pending.name == timer)).await? {
        check_transactor(admin, type_name, key).await?;
        bail!("{type_name:?} {key:?} has no timer {timer:?} that is pending");
    }
    Ok(admin.cancel(type_name, key, timer).await?)
}

/// A request for a mistyped type would wait for ever. The store may have nothing of a new type yet,
/// but then a running service can vouch for it.
async fn check_type_is_served(admin: &Admin, type_name: &str) -> Result<()> {
    let Some(lack) = lacks_type(admin, type_name).await? else { return Ok(()) };
    match admin.probe(type_name).await?.outcome(PROBE_LIMIT).await? {
        Outcome::Applied => Ok(()),
        _ => Err(lack),
    }
}

async fn confirm_discarding_all(admin: &Admin) -> Result<()> {
    ensure!(
        is_interactive(),
        "`discard --all` needs `--yes`, since there is no terminal to ask on"
    );
    let backlogs = admin.status().await?.backlogs;
    let dead = backlogs.iter().filter(|backlog| backlog.kind == BacklogKind::DeadLetters);
    let count: u64 = dead.map(|backlog| backlog.size).sum();
    ensure!(
        confirm(&format!("Delete all {count} dead letters for good?"))?,
        "nothing is discarded"
    );
    Ok(())
}
