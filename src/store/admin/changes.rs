//! Making requests, and waiting for their answers.

use std::time::{Duration, Instant};

use serde::de::IgnoredAny;

use super::Admin;
use crate::store::address::Address;
use crate::store::codec::{MOST_VALUE_BYTES, TOO_LARGE, check_key};
use crate::store::core::refuse_in_block;
use crate::store::mail::Call;
use crate::store::notes::Note;
use crate::store::requests::{Action, Edit, Letters};
use crate::table::Text;
use crate::{Error, Result};

const POLL: Duration = Duration::from_millis(25);
/// They are settled in one block.
const MOST_IDS: usize = 10_000;

/// A request that is safe in the store. Dropping this does not withdraw it.
#[derive(Clone, Debug)]
pub struct Pending {
    admin: Admin,
    token: Text,
}

/// What has become of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// A service has committed it.
    Applied,
    /// A service has changed nothing, for this reason.
    Refused(String),
    /// No service has answered yet.
    Waiting,
}

impl Pending {
    /// Waits up to `limit` for the answer, which the store keeps for an hour.
    ///
    /// # Errors
    ///
    /// Those of the store. The request stands all the same.
    pub async fn outcome(&self, limit: Duration) -> Result<Outcome> {
        refuse_in_block("Pending::outcome")?;
        let (core, began) = (self.admin.core(), Instant::now());
        loop {
            let resets = core.resets();
            match Note::find(core, &self.token).await? {
                Some(Note { error }) if core.confirm(resets).await? => {
                    return Ok(
                        error.map_or(Outcome::Applied, |why| Outcome::Refused(why.to_string()))
                    );
                }
                _ if began.elapsed() >= limit => return Ok(Outcome::Waiting),
                _ => core.clock.sleep(POLL).await,
            }
        }
    }
}

impl Admin {
    /// Asks to give a transactor this state, whether it has none or one that cannot be decoded.
    ///
    /// `version` is that of the JSON, if it may not be the service's own. The request is refused if the
    /// JSON does not fit the type, or has a field that would be lost.
    pub async fn put(
        &self,
        type_name: &str,
        key: &str,
        json: &str,
        version: Option<u32>,
    ) -> Result<Pending> {
        self.edit(type_name, key, Edit::Put { version, state: checked_json(json)? }).await
    }

    /// Asks for a [`Store::remove`](crate::Store::remove).
    pub async fn remove(&self, type_name: &str, key: &str) -> Result<Pending> {
        self.edit(type_name, key, Edit::Remove).await
    }

    /// Asks to send mail. `arguments` is a JSON object, with each under its name.
    ///
    /// The request is refused unless the type has such a `#[mail]` method.
    pub async fn send(
        &self,
        type_name: &str,
        key: &str,
        method: &str,
        arguments: &str,
    ) -> Result<Pending> {
        check_key("method", method)?;
        let call = Call { method: method.into(), arguments: checked_json(arguments)? };
        if !call.arguments.trim_start().starts_with('{') {
            return Err(Error::misuse(
                "the arguments must be a JSON object, with each under its name",
            ));
        }
        self.edit(type_name, key, Edit::Send(call)).await
    }

    /// Asks to cancel a timer. The request is refused unless that is pending.
    pub async fn cancel(&self, type_name: &str, key: &str, timer: &str) -> Result<Pending> {
        check_key("name", timer)?;
        self.edit(type_name, key, Edit::Cancel { timer: timer.into() }).await
    }

    /// Asks to resend up to 10,000 dead letters, or with `None` all that there are now.
    ///
    /// The request is refused as a whole if one of the ids is no dead letter's.
    pub async fn resend(&self, ids: Option<&[u64]>) -> Result<Pending> {
        self.request(Action::Resend(checked_ids(ids)?)).await
    }

    /// The same, but to delete them.
    pub async fn discard(&self, ids: Option<&[u64]>) -> Result<Pending> {
        self.request(Action::Discard(checked_ids(ids)?)).await
    }

    /// Asks for nothing but an answer from a service that has the type.
    pub async fn probe(&self, type_name: &str) -> Result<Pending> {
        check_key("type", type_name)?;
        self.request(Action::Probe(type_name.into())).await
    }

    async fn edit(&self, type_name: &str, key: &str, edit: Edit) -> Result<Pending> {
        check_key("type", type_name).and(check_key("key", key))?;
        let to = Address { type_name: type_name.into(), key: key.into() };
        self.request(Action::Edit(to, edit)).await
    }

    async fn request(&self, action: Action) -> Result<Pending> {
        refuse_in_block("Admin")?;
        let (core, token) = (self.core(), self.store.open.next_token());
        core.write(|| [action.append(&token, core.clock.now())]).await?;
        Ok(Pending { admin: self.clone(), token })
    }
}

fn checked_json(json: &str) -> Result<Text> {
    if json.len() > MOST_VALUE_BYTES {
        return Err(Error::misuse(TOO_LARGE));
    }
    let parsed = serde_json::from_str::<IgnoredAny>(json);
    parsed.map(|_| json.into()).map_err(|why| Error::misuse(format_args!("it is not JSON: {why}")))
}

fn checked_ids(ids: Option<&[u64]>) -> Result<Letters> {
    let Some(ids) = ids else { return Ok(None) };
    if ids.len() > MOST_IDS {
        return Err(Error::misuse("a request may name 10,000 dead letters"));
    }
    let mut ids = ids.to_vec();
    ids.sort_unstable();
    ids.dedup();
    Ok(Some(ids))
}
