//! Which indexes a type has: those that this program declares, and those that the store has active.
//!
//! It is only their description, which each open store keeps. [`index`](super::index) does the work.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio::sync::{OnceCell, SetOnce};

use super::core::{Core, Entry, Fetched, RowVar};
use crate::table::Row;
use crate::util::fingerprint::fingerprint;
use crate::{Error, Result, StoreErrorKind};

/// What tells one index of a type from another.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Signature {
    pub(super) name: Box<str>,
    pub(super) version: u32,
    pub(super) key_type: Box<str>,
    pub(super) is_unique: bool,
}

/// The indexes that a store has active for one type. Each write of that type reads it.
#[derive(Clone, Default)]
pub(super) struct Catalog {
    pub(super) indexes: Vec<Active>,
    /// The ids of former indexes, whose entries have yet to be deleted.
    pub(super) dropped: Vec<i64>,
}

/// An index that every write has to maintain.
#[derive(Clone)]
pub(super) struct Active {
    /// Random, and begins the key of each entry.
    pub(super) id: i64,
    pub(super) signature: Signature,
    pub(super) stage: Stage,
    /// The fingerprints of the earlier indexes of its name, which must not replace it in turn.
    pub(super) replaces: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Building,
    /// Its build has met a state that it cannot list.
    Stuck,
    Built,
}

const STAGES: [(Stage, &str); 3] =
    [(Stage::Building, "building"), (Stage::Stuck, "stuck"), (Stage::Built, "built")];

/// What an open store keeps about the indexes of one type.
pub(super) struct TypeIndexes {
    /// An index is known by its position here.
    pub(super) declared: Vec<Signature>,
    /// Held so that it stays cached. `None` if the type has no index, and no process can give it one.
    pub(super) catalog: Option<Arc<Entry<Arc<Catalog>>>>,
    /// For each position, the build that this process is running.
    pub(super) builds: Vec<Mutex<Option<Arc<Build>>>>,
    /// Held by the task that deletes the entries of dropped indexes.
    pub(super) sweeping: tokio::sync::Mutex<()>,
    /// Blocks show range readers the transactors that they create or remove.
    pub(super) tracks_keys: AtomicBool,
    /// Set once the blocks that did not have all ended.
    pub(super) has_tracked_keys: OnceCell<()>,
}

#[derive(Default)]
pub(super) struct Build {
    pub(super) activated: SetOnce<()>,
    pub(super) ended: SetOnce<Result<BuildEnd>>,
}

#[derive(Clone)]
pub(super) enum BuildEnd {
    Built,
    Stuck(Error),
    /// Another process has dropped or replaced the index.
    Dropped,
}

/// The encoded keys under which one state is listed, in order, each after the position of its index.
pub(super) type IndexKeys = Vec<(usize, Box<[u8]>)>;

impl Signature {
    pub(super) fn fingerprint(&self) -> u64 {
        let Self { name, version, key_type, is_unique } = self;
        fingerprint(format!("{name} {version} {key_type} {is_unique}").bytes())
    }
}

impl Active {
    /// Whether it is a later form of `declared`, which has its name.
    pub(super) fn supersedes(&self, declared: &Signature) -> bool {
        let is_replaced = || self.replaces.contains(&declared.fingerprint());
        self.signature.version > declared.version
            || self.signature.version == declared.version && is_replaced()
    }

    fn to_json(&self) -> Json {
        let Signature { name, version, key_type, is_unique } = &self.signature;
        let stage = STAGES.iter().find(|(stage, _)| *stage == self.stage).map(|(_, name)| name);
        json!({
            "id": self.id, "name": name, "version": version, "key": key_type, "unique": is_unique,
            "stage": stage, "replaces": self.replaces,
        })
    }

    fn from_json(json: &Json) -> Option<Self> {
        let signature = Signature {
            name: json["name"].as_str()?.into(),
            version: json["version"].as_u64()?.try_into().ok()?,
            key_type: json["key"].as_str()?.into(),
            is_unique: json["unique"].as_bool()?,
        };
        let (stage, _) = *STAGES.iter().find(|(_, name)| json["stage"] == *name)?;
        let replaces = list(&json["replaces"], Json::as_u64)?;
        Some(Self { id: json["id"].as_i64()?, signature, stage, replaces })
    }
}

fn list<T>(json: &Json, item: impl Fn(&Json) -> Option<T>) -> Option<Vec<T>> {
    json.as_array()?.iter().map(item).collect()
}

impl Catalog {
    pub(super) fn is_empty(&self) -> bool {
        self.indexes.is_empty() && self.dropped.is_empty()
    }

    pub(super) fn named(&self, name: &str) -> Option<&Active> {
        self.indexes.iter().find(|active| *active.signature.name == *name)
    }

    pub(super) fn with_id(&self, id: i64) -> Option<&Active> {
        self.indexes.iter().find(|active| active.id == id)
    }

    /// Returns the index, if there was one of this name.
    pub(super) fn drop_index(&mut self, name: &str) -> Option<Active> {
        let at = self.indexes.iter().position(|active| *active.signature.name == *name)?;
        self.dropped.push(self.indexes[at].id);
        Some(self.indexes.remove(at))
    }

    pub(super) fn to_json(&self) -> String {
        let indexes = Vec::from_iter(self.indexes.iter().map(Active::to_json));
        json!({ "indexes": indexes, "dropped": self.dropped }).to_string()
    }

    pub(super) fn decode(row: Option<&Row>) -> Result<Self> {
        let Some(mut fields) = row.map(Row::fields) else {
            return Ok(Self::default());
        };
        let (type_name, json) = (fields.text(), fields.text());
        let decoded = serde_json::from_str(&json).ok().and_then(|json: Json| {
            let indexes = list(&json["indexes"], Active::from_json)?;
            Some(Self { indexes, dropped: list(&json["dropped"], Json::as_i64)? })
        });
        decoded.ok_or_else(|| {
            let why = format_args!("the list of the indexes of {type_name:?} cannot be decoded");
            Error::store(StoreErrorKind::Undecodable, why)
        })
    }

    pub(super) fn into_fetched(self) -> Fetched<Arc<Self>> {
        Fetched::new("the indexes of a stored type", Arc::new(self), 0)
    }

    /// Its variable, for the current block.
    pub(super) async fn load(
        core: &Arc<Core>,
        entry: &Entry<Arc<Self>>,
    ) -> Result<RowVar<Arc<Self>>> {
        let fetch = || {
            let (core, key) = (core.clone(), entry.key.clone());
            async move { Ok(core.get(key, |row| Self::decode(row.as_ref())).await??.into_fetched()) }
        };
        core.load(entry, fetch).await
    }
}
