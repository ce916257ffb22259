//! The commands that only read.

use std::future::ready;
use std::pin::pin;
use std::time::SystemTime;

use anyhow::Result;
use futures::{Stream, StreamExt, TryStreamExt};
use transactors::StoredLetter;
use transactors::admin::{Admin, Item, Letter, Timer};

use crate::flags::{Limit, Listing, MailFilter};
use crate::names::{check_transactor, check_type, find_state};
use crate::output::{Cell, Output, Row, remark};
use crate::text::{escape, safe_json, span};

/// The rows that are there together get the same widths, up to so many.
const ROWS_AT_ONCE: usize = 512;

pub async fn show(admin: &Admin, listing: Listing, output: &mut Output) -> Result<()> {
    match listing {
        Listing::Get(target) => {
            let json = find_state(admin, &target).await?.json;
            match safe_json(&json) {
                Some(json) => output.line(&json),
                None => {
                    remark("This state is not JSON.");
                    output.line(&escape(&json))
                }
            }
        }
        Listing::Keys { type_name, prefix, limit } => {
            let print = |keys: Vec<String>, output: &mut Output| {
                let line = |key: &String| output.message(key, [("key", Cell::Text(key.clone()))]);
                keys.iter().try_for_each(line)
            };
            if stream(admin.keys(&type_name, &prefix), limit, output, print).await? == 0 {
                check_type(admin, &type_name).await?;
            }
            Ok(())
        }
        Listing::Mail(filter) => {
            let mail = admin.mail(filter.type_name.as_deref(), filter.key.as_deref());
            let mail = mail.try_filter(|letter| ready(is(&filter.method, &letter.method)));
            let count = table(mail.map_ok(letter_row), filter.limit, output).await?;
            explain_if_none(admin, count, &filter, "No such mail waits.").await
        }
        Listing::Timers { filter, overdue } => {
            let (timers, now) = (
                admin.timers(filter.type_name.as_deref(), filter.key.as_deref()),
                SystemTime::now(),
            );
            let timers = timers
                .try_take_while(|timer| ready(Ok(!overdue || timer.letter.time <= now)))
                .try_filter(|timer| ready(is(&filter.method, &timer.letter.method)));
            let count = table(timers.map_ok(timer_row), filter.limit, output).await?;
            explain_if_none(admin, count, &filter, "No such timer is pending.").await
        }
        Listing::Outbox { name, failing, limit } => {
            let is_wanted =
                |item: &Item| is(&name, &item.outbox) && (!failing || item.error.is_some());
            let items = admin.items().try_filter(|item| ready(is_wanted(item)));
            if table(items.map_ok(item_row), limit, output).await? == 0 && console::user_attended()
            {
                remark("No such item waits.");
            }
            Ok(())
        }
        Listing::Dead { filter, outbox, error } => {
            let is_wanted = |dead: &StoredLetter| {
                let (type_name, key) = dead.recipient();
                is(&filter.type_name, type_name)
                    && is(&filter.key, key)
                    && is(&filter.method, dead.method())
                    && (outbox.is_none() || dead.outbox() == outbox.as_deref())
                    && dead.error().contains(error.as_deref().unwrap_or_default())
            };
            let dead = admin.dead_letters().try_filter(|dead| ready(is_wanted(dead)));
            let count = table(dead.map_ok(dead_row), filter.limit, output).await?;
            explain_if_none(admin, count, &filter, "There is no such dead letter.").await
        }
    }
}

fn is(wanted: &Option<String>, actual: &str) -> bool {
    wanted.as_ref().is_none_or(|wanted| wanted == actual)
}

/// An empty listing may come from a mistyped filter.
async fn explain_if_none(
    admin: &Admin,
    count: usize,
    filter: &MailFilter,
    none: &str,
) -> Result<()> {
    match (&filter.type_name, &filter.key) {
        _ if count > 0 => return Ok(()),
        (Some(type_name), Some(key)) => check_transactor(admin, type_name, key).await?,
        (Some(type_name), None) => check_type(admin, type_name).await?,
        (None, _) => {}
    }
    if console::user_attended() {
        remark(none);
    }
    Ok(())
}

async fn table<const N: usize>(
    rows: impl Stream<Item = transactors::Result<Row<N>>>,
    limit: Limit,
    output: &mut Output,
) -> Result<usize> {
    stream(rows, limit, output, |rows, output| output.rows(&rows)).await
}

/// Prints what has come so far whenever it would have to wait. Gives how many there were.
async fn stream<T>(
    items: impl Stream<Item = transactors::Result<T>>,
    limit: Limit,
    output: &mut Output,
    print: impl Fn(Vec<T>, &mut Output) -> Result<()>,
) -> Result<usize> {
    let (mut chunks, mut count) =
        (pin!(items.take(limit.rows()).try_ready_chunks(ROWS_AT_ONCE)), 0);
    while let Some(chunk) = chunks.next().await {
        let (items, failure) = chunk.map_or_else(|cut| (cut.0, Some(cut.1)), |items| (items, None));
        count += items.len();
        print(items, output)?;
        output.flush()?;
        failure.map_or(Ok(()), Err)?;
    }
    Ok(count)
}

fn letter_row(letter: Letter) -> Row<5> {
    [
        ("type", Cell::Text(letter.type_name)),
        ("key", Cell::Text(letter.key)),
        ("sent", Cell::Time(letter.time)),
        ("method", Cell::Text(letter.method)),
        ("arguments", Cell::Json(letter.arguments)),
    ]
}

fn timer_row(Timer { name, letter, period, cron, .. }: Timer) -> Row<7> {
    let every = period.map(|period| format!("every {}", span(period)));
    let repeats = cron.map(|(expression, zone)| format!("{expression} in {zone}")).or(every);
    [
        ("type", Cell::Text(letter.type_name)),
        ("key", Cell::Text(letter.key)),
        ("timer", Cell::Text(name)),
        ("due", Cell::Time(letter.time)),
        ("repeats", repeats.map_or(Cell::Empty, Cell::Text)),
        ("method", Cell::Text(letter.method)),
        ("arguments", Cell::Json(letter.arguments)),
    ]
}

fn item_row(item: Item) -> Row<7> {
    [
        ("outbox", Cell::Text(item.outbox)),
        ("id", Cell::Text(item.id)),
        ("pushed", Cell::Time(item.time)),
        ("attempts", Cell::Number(item.attempts.into())),
        ("due", Cell::Time(item.due)),
        ("item", Cell::Json(item.json)),
        ("error", item.error.map_or(Cell::Empty, Cell::Error)),
    ]
}

fn dead_row(dead: StoredLetter) -> Row<8> {
    let (type_name, key) = dead.recipient();
    [
        ("id", Cell::Number(dead.id())),
        ("failed", Cell::Time(dead.time())),
        ("type", Cell::optional(type_name)),
        ("outbox", dead.outbox().map_or(Cell::Empty, |name| Cell::Text(name.into()))),
        ("key", Cell::Text(key.into())),
        ("method", Cell::optional(dead.method())),
        ("arguments", Cell::Json(dead.arguments().into())),
        ("error", Cell::Error(dead.error().into())),
    ]
}
