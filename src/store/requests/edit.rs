//! Checking and applying a request that is about one transactor, in the current block.

use std::sync::Arc;

use futures::future::BoxFuture;
use serde_json::Value as Json;

use super::request::Edit;
use crate::store::Storable;
use crate::store::address::Address;
use crate::store::core::note;
use crate::store::front::OpenStore;
use crate::store::handle::StoredHandle;
use crate::store::mail::{RecipientType, cancel_timer, send};
use crate::store::slot::{guarded, parse};
use crate::table::Text;
use crate::{Error, Result};

/// A stored type whose requests this process applies.
#[derive(Clone)]
pub(in crate::store) struct EditableType {
    pub(super) name: Text,
    pub(super) apply:
        for<'a> fn(&'a Arc<OpenStore>, &'a Address, &'a Edit) -> BoxFuture<'a, Result<()>>,
}

impl EditableType {
    pub(in crate::store) fn of<T: Storable>() -> Self {
        Self {
            name: T::__NAME.into(),
            apply: |store, to, edit| Box::pin(apply::<T>(store, to, edit)),
        }
    }
}

async fn apply<T: Storable>(store: &Arc<OpenStore>, to: &Address, edit: &Edit) -> Result<()> {
    let target = StoredHandle::<T>::inner(store, to.key.clone()).unloaded().load().await?;
    match edit {
        Edit::Put { version, state } => {
            target.replace(Box::new(decode(store, *version, state)?)).await
        }
        Edit::Remove => target.remove(None).await.map(drop),
        Edit::Send(call) => {
            (RecipientType::of::<T>().open)(store, &to.key, call)?;
            if !target.exists().await && T::__default().is_none() {
                return Err(Error::abort(format!("{to} does not exist")));
            }
            note(send(to, call, store.core.clock.now()));
            Ok(())
        }
        Edit::Cancel { timer } => match cancel_timer(&store.core, to, timer).await? {
            true => Ok(()),
            false => Err(Error::abort(format!("{to} has no timer {timer:?} that is pending"))),
        },
    }
}

fn decode<T: Storable>(store: &Arc<OpenStore>, version: Option<u32>, json: &str) -> Result<T> {
    let version = version.unwrap_or(T::__VERSION);
    let state: T = guarded(store, || parse(version.into(), json))?;
    if version == T::__VERSION {
        refuse_lost_fields(json, &serde_json::to_string(&state).map_err(Error::abort)?)?;
    }
    Ok(state)
}

/// serde passes over a field that it does not know, so a mistyped one would be lost unnoticed.
fn refuse_lost_fields(given: &str, kept: &str) -> Result<()> {
    let [given, kept] = [given, kept].map(serde_json::from_str::<Json>);
    match given.ok().zip(kept.ok()).and_then(|(given, kept)| lost_field(&given, &kept)) {
        Some(path) => Err(Error::abort(format!("the type has no field {:?}", &path[1..]))),
        None => Ok(()),
    }
}

/// The path, with a dot in front, of a field that only `given` has. An empty one does not count,
/// since a type may leave that out.
fn lost_field(given: &Json, kept: &Json) -> Option<String> {
    let is_empty = |value: &Json| {
        ["null", "false", "0", "0.0", "\"\"", "[]", "{}"].contains(&&*value.to_string())
    };
    match (given, kept) {
        (Json::Object(given), Json::Object(kept)) => given.iter().find_map(|(name, value)| {
            let rest = match kept.get(name) {
                Some(kept) => lost_field(value, kept)?,
                None if is_empty(value) => return None,
                None => String::new(),
            };
            Some(format!(".{name}{rest}"))
        }),
        (Json::Array(given), Json::Array(kept)) => {
            given.iter().zip(kept).enumerate().find_map(|(at, (one, own))| {
                let rest = lost_field(one, own)?;
                // A set may come back in another order.
                let is_elsewhere = kept.iter().any(|other| other == one);
                (!is_elsewhere).then(|| format!(".{at}{rest}"))
            })
        }
        _ => None,
    }
}
