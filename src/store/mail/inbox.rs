//! Turning the rows that other programs insert into `transactors_inbox` into stored mail.
//!
//! A block deletes some rows and appends their letters. It reads and writes one key that stands for
//! the whole inbox, so of two processes that have found the same rows, one runs again.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::arguments::Call;
use super::delivery::send;
use crate::backend::Scan;
use crate::backend::format::{INBOX, INBOX_BY_ID};
use crate::store::address::Address;
use crate::store::core::{Core, Fetched, Pool, Time, note};
use crate::store::dead_letter::{Failed, note_dead_letter};
use crate::table::{Row, RowKey, Value, Write, values};
use crate::util::background::BackgroundTask;
use crate::{Error, Result, atomic};

const PAGE: usize = 1024;

pub(in crate::store) struct Inbox(pub(in crate::store) Arc<Core>);

impl BackgroundTask for Inbox {
    async fn run(&mut self) {
        self.0.keep_polling("mail from SQL", || drain(&self.0)).await;
    }
}

/// Each pass begins at the start, since on PostgreSQL ids are not given out in the order of commits.
async fn drain(core: &Arc<Core>) -> Result<()> {
    let waiting = core.scan(scan(i64::MIN, 1)).await?;
    let mut next = waiting.rows.first().map(|found| found.row().fields().integer());
    while let Some(first) = next {
        next = atomic(|| forward_page(core, first)).await?;
    }
    Ok(())
}

fn scan(first: i64, most: usize) -> Scan {
    Scan::new(&INBOX_BY_ID, [], values![first], most)
}

/// Gives the id to go on from, if there may be more.
async fn forward_page(core: &Arc<Core>, first: i64) -> Result<Option<i64>> {
    let whole = RowKey::new::<Value>(&INBOX, []);
    let fetch = || ready(Ok(Fetched::new("the inbox", (), 0)));
    core.load(&core.entry(Pool::Other, &whole), fetch).await?.set(()).await;
    let (page, mut last) = (core.scan(scan(first, PAGE)).await?, None);
    for found in page.rows {
        last = Some(found.row().fields().integer());
        if let Some(row) = core.complete(found, |row| row).await? {
            note(Write::Delete(RowKey::of(&INBOX, &row)));
            note(Write::Touch(whole.clone()));
            forward(core, &row);
        }
    }
    Ok(last.filter(|_| page.has_more).and_then(|last| last.checked_add(1)))
}

fn forward(core: &Core, row: &Row) {
    let mut fields = row.fields();
    let (_id, to, call) = (fields.integer(), Address::read(&mut fields), Call::read(&mut fields));
    match serde_json::from_str::<HashMap<String, IgnoredAny>>(&call.arguments) {
        Ok(_) => note(send(&to, &call, Time(fields.integer()))),
        Err(why) => {
            let error = Error::abort(format!("its arguments are not a JSON object: {why}"));
            // A column for JSON cannot hold NUL.
            let (method, arguments) = (call.method, call.arguments.replace('\0', "\\0").into());
            note_dead_letter(Failed::Mail { to, method, arguments }, &error, core.clock.now());
        }
    }
}
