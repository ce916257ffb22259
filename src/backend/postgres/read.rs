//! Reading pages of rows.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join;
use tokio_postgres::Row;

use super::super::{Dead, Items, PAGE_BYTES, Page, Post, Turn, Wanted};
use super::claims::Claims;
use super::columns::{self, escape};
use super::link::{Link, Result, Session, Trouble};
use crate::change::{Address, Id, Text, Time};

pub(super) const STATES: &str = "SELECT place, version, state \
    FROM unnest($1::text[], $2::text[]) WITH ORDINALITY u (type, key, place) \
    JOIN transactors_states t ON (t.type, t.key) = (u.type, u.key)";
pub(super) const TIMERS: &str = "SELECT place, id \
    FROM unnest($1::text[], $2::text[], $3::text[]) WITH ORDINALITY u (type, key, name, place) \
    JOIN transactors_timers t ON t.name = u.name \
    AND (t.type, t.key, hashtext(t.name)) = (u.type, u.key, hashtext(u.name))";
pub(super) const RESULTS: &str = "SELECT place, result, expires \
    FROM unnest($1::text[]) WITH ORDINALITY u (id, place) JOIN transactors_once t ON t.id = u.id";
pub(super) const KEYS: &str =
    "SELECT key FROM transactors_states WHERE type = $1 AND key >= $2 ORDER BY key LIMIT $3";
/// One search for each, since any of them may have a million letters.
pub(super) const RECIPIENTS: &str = "WITH RECURSIVE found (key) AS ( \
    SELECT min(key) FROM transactors_mail WHERE type = $1 AND key >= $2 \
    UNION ALL SELECT (SELECT min(key) FROM transactors_mail WHERE type = $1 AND key > found.key) \
    FROM found WHERE key IS NOT NULL) SELECT key FROM found WHERE key IS NOT NULL LIMIT $3";

/// How soon to look again at items that other processes are delivering, and may drop.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// The rows of `$select` up to the one that fills a page, whose size in bytes is `$1`.
macro_rules! page {
    ($select:literal, $order:literal) => {
        concat!(
            "SELECT * FROM (SELECT *, sum(octet_length(arguments)) OVER (ORDER BY ",
            $order,
            ") - octet_length(arguments) AS before FROM (",
            $select,
            " ORDER BY ",
            $order,
            " LIMIT $2) rows) sums WHERE before < $1 ORDER BY ",
            $order
        )
    };
}

const BYTES: i64 = PAGE_BYTES as i64;

pub(super) async fn first_expiry(session: &Session) -> Result<Option<Time>> {
    let sql = "SELECT expires FROM transactors_once ORDER BY expires LIMIT 1";
    session.query(sql, &[]).await?.first().map(|row| columns::time(row, "expires")).transpose()
}

pub(super) async fn keys(
    session: &Session,
    sql: &'static str,
    from: &Address,
    limit: usize,
) -> Result<Vec<Text>> {
    let rows =
        session.query(sql, &[&escape(&from.kind), &escape(&from.key), &(limit as i64)]).await?;
    rows.iter().map(|row| columns::text(row, "key")).collect()
}

pub(super) async fn post(
    session: &Session,
    to: &Address,
    after: (Id, Turn),
    limit: usize,
) -> Result<Post> {
    let ((letter, (due, timer)), most) = (after, limit as i64);
    let (kind, key) = (escape(&to.kind), escape(&to.key));
    let (letters, timers) = try_join(
        session.query(
            page!("SELECT * FROM transactors_mail WHERE (type, key) = ($3, $4) AND id > $5", "id"),
            &[&BYTES, &most, &kind, &key, &letter.0],
        ),
        session.query(
            page!(
                "SELECT * FROM transactors_timers WHERE (type, key) = ($3, $4) \
                 AND (type, key, due, id) > ($3, $4, $5, $6)",
                "due, id"
            ),
            &[&BYTES, &most, &kind, &key, &due.0, &timer.0],
        ),
    )
    .await?;
    let letters = letters.iter().map(|row| Ok((columns::id(row)?, columns::call(row)?)));
    let timers = timers.iter().map(|row| Ok((columns::text(row, "name")?, columns::setting(row)?)));
    Ok(Post {
        letters: Page::gather::<Trouble>(letters, limit, |(_, call)| call.arguments.len())?,
        timers: Page::gather::<Trouble>(timers, limit, |(_, setting)| {
            setting.call.arguments.len()
        })?,
    })
}

fn turn(row: &Row) -> Result<Turn> {
    Ok((columns::time(row, "due")?, columns::id(row)?))
}

pub(super) async fn schedule(
    session: &Session,
    after: Turn,
    limit: usize,
) -> Result<Vec<(Turn, Address)>> {
    let sql = "SELECT due, id, type, key FROM transactors_timers \
        WHERE (due, id) > ($1, $2) ORDER BY due, id LIMIT $3";
    let rows = session.query(sql, &[&after.0.0, &after.1.0, &(limit as i64)]).await?;
    rows.iter().map(|row| Ok((turn(row)?, columns::address(row)?))).collect()
}

pub(super) async fn dead_letters(session: &Session, after: Id, limit: usize) -> Result<Page<Dead>> {
    let sql = page!("SELECT * FROM transactors_dead_letters WHERE id > $3", "id");
    let rows = session.query(sql, &[&BYTES, &(limit as i64), &after.0]).await?;
    Page::gather(rows.iter().map(columns::dead), limit, |dead| dead.call.arguments.len())
}

pub(super) async fn items(
    link: &Link,
    claims: &Arc<Claims>,
    outbox: &str,
    wanted: &Wanted,
) -> Result<Items> {
    let free = "SELECT id, due FROM transactors_outbox item WHERE outbox = $1 AND id <> ALL ($2) \
        AND NOT EXISTS (SELECT FROM transactors_claims \
            WHERE id = item.id AND process <> $3 AND until >= now()) \
        ORDER BY due, id LIMIT $4";
    let except = &wanted.except.iter().map(|id| id.0).collect::<Vec<_>>();
    let rows = link.run(|session| async move {
        session
            .query(free, &[&escape(outbox), except, &claims.process, &(wanted.limit as i64)])
            .await
    });
    let turns = rows.await?.iter().map(turn).collect::<Result<Vec<_>>>()?;
    let (due, later) = turns.split_at(turns.partition_point(|(due, _)| *due <= wanted.now));
    let soon = wanted.now.plus(LOOK_AGAIN);
    let next = Some(if due.is_empty() {
        later.first().map_or(soon, |(due, _)| soon.min(*due))
    } else {
        wanted.now
    });
    if due.is_empty() {
        return Ok(Items { due: Vec::new(), next });
    }
    let mut leases = claims.take(&due.iter().map(|(_, id)| id.0).collect::<Vec<_>>()).await?;
    // Read only now: whoever had one of them before has delivered it, or put it off, by then.
    let own = "SELECT * FROM transactors_outbox WHERE id = ANY ($1) AND due <= $2 ORDER BY due, id";
    let ids = &leases.keys().copied().collect::<Vec<_>>();
    let rows = link.run(|session| async move { session.query(own, &[ids, &wanted.now.0]).await });
    let items = rows.await?.iter().map(columns::item).collect::<Result<Vec<_>>>()?;
    let due = items.into_iter().map(|item| (leases.remove(&item.id.0).flatten(), item));
    Ok(Items { due: due.map(|(lease, item)| (item, lease)).collect(), next })
}
