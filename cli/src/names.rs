//! Telling a type or key that is mistyped from one that the store has.

use anyhow::{Result, anyhow, bail};
use futures::TryStreamExt;
use transactors::admin::{Admin, BacklogKind, State};

use crate::flags::Target;

/// `None` if the store has anything of the type, and otherwise the error that says so.
pub async fn lacks_type(admin: &Admin, type_name: &str) -> Result<Option<anyhow::Error>> {
    if admin.keys(type_name, "").try_next().await?.is_some() {
        return Ok(None);
    }
    let status = admin.status().await?;
    let backlogs = status.backlogs.iter().filter(|backlog| {
        matches!(backlog.kind, BacklogKind::Mail | BacklogKind::Timers | BacklogKind::DeadLetters)
    });
    let mut known = Vec::from_iter(status.types.iter().map(|of| &of.name));
    known.extend(status.indexes.iter().map(|index| &index.type_name));
    known.extend(backlogs.map(|backlog| &backlog.name));
    if known.iter().any(|name| *name == type_name)
        || admin.timers(Some(type_name), None).try_next().await?.is_some()
    {
        return Ok(None);
    }
    let types = Vec::from_iter(status.types.iter().map(|of| format!("{:?}", of.name))).join(", ");
    let types =
        if types.is_empty() { "It has no transactors".into() } else { format!("It has {types}") };
    Ok(Some(anyhow!("the store has no type {type_name:?}. {types}")))
}

pub async fn check_type(admin: &Admin, type_name: &str) -> Result<()> {
    lacks_type(admin, type_name).await?.map_or(Ok(()), Err)
}

pub async fn find_state(admin: &Admin, Target { type_name, key }: &Target) -> Result<State> {
    if let Some(state) = admin.state(type_name, key).await? {
        return Ok(state);
    }
    check_type(admin, type_name).await?;
    bail!("{type_name:?} has no state with the key {key:?}")
}

/// Checks that the transactor has a state, mail or a timer.
pub async fn check_transactor(admin: &Admin, type_name: &str, key: &str) -> Result<()> {
    let has_state = admin.keys(type_name, key).try_next().await?.is_some_and(|first| first == key);
    if has_state
        || admin.mail(Some(type_name), Some(key)).try_next().await?.is_some()
        || admin.timers(Some(type_name), Some(key)).try_next().await?.is_some()
    {
        return Ok(());
    }
    check_type(admin, type_name).await?;
    bail!("{type_name:?} has no transactor with the key {key:?}")
}
