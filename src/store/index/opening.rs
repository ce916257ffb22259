//! What becomes of a type's indexes as a store opens.

use std::future::ready;
use std::sync::Arc;

use super::declared::signatures;
use super::indexed::Indexed;
use crate::backend::format::CATALOGS;
use crate::backend::{Backend, Found, Size};
use crate::store::Storable;
use crate::store::catalog::{Active, Catalog, Signature, Stage, TypeIndexes};
use crate::store::core::{Core, Pool};
use crate::store::front::OpenStore;
use crate::table::{RowKey, Text, values};
use crate::{Result, atomic};

/// The indexes of a type that has been given to the builder.
#[derive(Clone)]
pub(in crate::store) struct IndexedType {
    key: RowKey,
    declared: Vec<Signature>,
}

impl IndexedType {
    pub(in crate::store) fn of<T: Storable>() -> Self {
        let key = RowKey::new(&CATALOGS, values![Text::from(T::__NAME)]);
        Self { key, declared: signatures::<T>() }
    }

    /// Reads its catalog, so that its first write need not wait for that. A failure is left to that write.
    pub(in crate::store) async fn read_catalog(&self, backend: &dyn Backend) -> Option<Catalog> {
        match backend.get(self.key.clone(), Size::Small).await.ok()? {
            Some(Found::Whole(row)) => Catalog::decode(Some(&row)).ok(),
            Some(Found::Stub(_)) => None,
            None => Some(Catalog::default()),
        }
    }

    /// The store's writer must not have started, or it could have passed over a change to `catalog`.
    pub(in crate::store) async fn prepare(
        &self,
        core: &Core,
        catalog: &Option<Catalog>,
    ) -> TypeIndexes {
        let has_none = self.declared.is_empty() && catalog.as_ref().is_some_and(Catalog::is_empty);
        let entry =
            (core.properties.is_shared || !has_none).then(|| core.entry(Pool::Other, &self.key));
        if let Some((entry, catalog)) = entry.as_ref().zip(catalog.as_ref()) {
            let _ = core.preload(entry, || ready(Ok(catalog.clone().into_fetched()))).await;
        }
        TypeIndexes {
            declared: self.declared.clone(),
            catalog: entry,
            builds: self.declared.iter().map(|_| Default::default()).collect(),
            sweeping: Default::default(),
            tracks_keys: Default::default(),
            has_tracked_keys: Default::default(),
        }
    }

    /// For the type at `at`: drops the indexes of these names, and takes up the builds and deletions that have not ended.
    pub(in crate::store) async fn start(
        store: &Arc<OpenStore>,
        at: usize,
        catalog: Option<Catalog>,
        dropped: Vec<String>,
    ) -> Result<()> {
        let (indexed, catalog) =
            (Indexed { store: store.clone(), at }, catalog.unwrap_or_default());
        let mut has_dropped = !catalog.dropped.is_empty();
        for name in &dropped {
            has_dropped |= atomic(|| indexed.drop_index(name)).await?;
        }
        if has_dropped {
            indexed.start_sweep();
        }
        for position in 0..indexed.indexes().declared.len() {
            if let Ok(Some(Active { stage: Stage::Building, .. })) =
                indexed.find(&catalog, position)
            {
                indexed.start_build(position);
            }
        }
        Ok(())
    }
}

impl Indexed {
    /// Returns whether there was one to drop.
    async fn drop_index(&self, name: &str) -> Result<bool> {
        let (catalog, declared) = (self.catalog().await?, &self.indexes().declared);
        if catalog.named(name).is_none_or(|active| declared.contains(&active.signature)) {
            return Ok(false);
        }
        self.edit_catalog(|catalog| drop(catalog.drop_index(name))).await.map(|()| true)
    }
}
