//! Those who wait for rows to be added to a table.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::backend::Notice;
use crate::table::{Row, Table};

/// Which process has committed.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Origin {
    Own,
    Foreign,
}

/// Is told of new rows. The methods run on the writer's thread, and so only take notes.
pub(in crate::store) trait Listener: Send + Sync {
    /// `announced` is what the table announces of its new rows.
    fn added(&self, announced: &Row, origin: Origin);

    /// Anything may have been added.
    fn reset(&self);
}

#[derive(Default)]
pub(in crate::store) struct Listeners(Mutex<Vec<(&'static Table, Weak<dyn Listener>)>>);

impl Listeners {
    /// Has `listener` told of `table`, for as long as it lives.
    pub(in crate::store) fn add(
        &self,
        table: &'static Table,
        listener: &Arc<impl Listener + 'static>,
    ) {
        let mut all = self.0.lock();
        all.retain(|(_, known)| known.strong_count() > 0);
        all.push((table, Arc::downgrade(listener) as _));
    }

    pub(super) fn tell(&self, notices: &[Notice], origin: Origin) {
        if notices.iter().all(|notice| matches!(notice, Notice::Changed(_))) {
            return;
        }
        let all = self.0.lock().clone();
        for (table, listener) in
            all.iter().filter_map(|(table, weak)| Some((table, weak.upgrade()?)))
        {
            for notice in notices {
                match notice {
                    Notice::Added(key) if key.table == *table => {
                        listener.added(&key.values(), origin)
                    }
                    Notice::Reset => listener.reset(),
                    Notice::Added(_) | Notice::Changed(_) => {}
                }
            }
        }
    }
}
