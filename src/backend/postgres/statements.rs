//! A batch as statements. Each takes all its rows as arrays, so no limit on parameters applies.
//!
//! Every parameter names its type. One that the driver refused would not keep `COMMIT` from being sent.

use std::borrow::Cow;

use futures::future::{join_all, try_join_all};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};

use super::super::{Batch, FORGOTTEN_AT_ONCE};
use super::columns::escape;
use super::link::{Result, Session};
use crate::change::{Address, Call, micros};

type Parameter<'a> = Box<dyn ToSql + Send + Sync + 'a>;

#[derive(Default)]
pub(super) struct Statements<'a>(Vec<(&'static str, Vec<Parameter<'a>>)>);

/// The rows of one statement, which become its parameters a column at a time.
struct Rows<'a, R>(Vec<R>, Vec<Parameter<'a>>);

fn rows<'a, R>(rows: impl IntoIterator<Item = R>) -> Rows<'a, R> {
    Rows(rows.into_iter().collect(), Vec::new())
}

impl<'a, R> Rows<'a, R> {
    fn column<V: ToSql + Send + Sync + 'a>(mut self, value: impl Fn(&R) -> V) -> Self {
        if !self.0.is_empty() {
            self.1.push(Box::new(self.0.iter().map(value).collect::<Vec<_>>()));
        }
        self
    }

    fn text(self, text: impl Fn(&R) -> &'a str) -> Self {
        self.column(|row| -> Cow<'a, str> { escape(text(row)) })
    }

    fn address(self, of: impl Fn(&R) -> &'a Address) -> Self {
        self.text(|row| &of(row).kind).text(|row| &of(row).key)
    }

    fn call(self, call: impl Fn(&R) -> &'a Call) -> Self {
        self.text(|row| &call(row).method).column(|row| &*call(row).arguments)
    }
}

impl<'a> Statements<'a> {
    pub(super) fn push(&mut self, sql: &'static str, parameters: Vec<Parameter<'a>>) {
        self.0.push((sql, parameters));
    }

    fn each<R>(&mut self, sql: &'static str, rows: Rows<'a, R>) {
        if !rows.0.is_empty() {
            self.push(sql, rows.1);
        }
    }

    pub(super) fn add(&mut self, batch: &'a Batch) {
        for sql in [
            "DELETE FROM transactors_states t USING unnest($1::text[], $2::text[]) u (type, key) \
             WHERE (t.type, t.key) = (u.type, u.key)",
            "DELETE FROM transactors_timers t USING unnest($1::text[], $2::text[]) u (type, key) \
             WHERE (t.type, t.key) = (u.type, u.key)",
            "DELETE FROM transactors_mail t USING unnest($1::text[], $2::text[]) u (type, key) \
             WHERE (t.type, t.key) = (u.type, u.key)",
        ] {
            self.each(sql, rows(&batch.removed).address(|of| of));
        }
        self.each(
            "INSERT INTO transactors_states \
             SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::text[]) \
             ON CONFLICT (type, key) DO UPDATE SET version = excluded.version, state = excluded.state",
            rows(&batch.states)
                .address(|(of, _)| of)
                .column(|(_, state)| i64::from(state.version))
                .column(|(_, state)| &*state.json),
        );
        self.add_post(batch);
        if let Some(before) = batch.forgotten {
            self.push(
                "DELETE FROM transactors_once WHERE id = ANY (ARRAY ( \
                 SELECT id FROM transactors_once WHERE expires <= $1::bigint \
                 ORDER BY expires LIMIT $2::bigint))",
                vec![Box::new(before.0), Box::new(FORGOTTEN_AT_ONCE as i64)],
            );
        }
        self.each(
            "INSERT INTO transactors_once SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[]) \
             ON CONFLICT (id) DO UPDATE SET result = excluded.result, expires = excluded.expires",
            rows(&batch.results)
                .text(|(id, _)| id)
                .column(|(_, result)| &*result.json)
                .column(|(_, result)| result.expires.0),
        );
        self.add_outbox(batch);
    }

    fn add_post(&mut self, batch: &'a Batch) {
        self.each(
            "DELETE FROM transactors_timers WHERE ctid = ANY (ARRAY ( \
             SELECT (SELECT ctid FROM transactors_timers t WHERE t.name = u.name \
                 AND (t.type, t.key, hashtext(t.name)) = (u.type, u.key, hashtext(u.name))) \
             FROM unnest($1::text[], $2::text[], $3::text[]) u (type, key, name)))",
            rows(batch.timers()).address(|(of, ..)| of).text(|(_, name, _)| name),
        );
        self.each(
            "INSERT INTO transactors_timers SELECT * FROM unnest($1::text[], $2::text[], $3::text[], \
             $4::bigint[], $5::bigint[], $6::bigint[], $7::text[], $8::text[])",
            rows(batch.timers().filter_map(|(of, name, setting)| Some((of, name, setting?))))
                .address(|(of, ..)| of)
                .text(|(_, name, _)| name)
                .column(|(.., setting)| setting.id.0)
                .column(|(.., setting)| setting.due.0)
                .column(|(.., setting)| setting.period.map(micros))
                .call(|(.., setting)| &setting.call),
        );
        self.each(
            "DELETE FROM transactors_mail t \
             USING unnest($1::text[], $2::text[], $3::bigint[]) u (type, key, id) \
             WHERE (t.type, t.key, t.id) = (u.type, u.key, u.id)",
            rows(batch.handled()).address(|(to, _)| to).column(|(_, id)| id.0),
        );
        self.each(
            "INSERT INTO transactors_mail \
             SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::text[], $5::text[])",
            rows(batch.sent())
                .address(|(to, ..)| to)
                .column(|(_, id, _)| id.0)
                .call(|(.., call)| call),
        );
        self.each(
            "DELETE FROM transactors_dead_letters WHERE id = ANY ($1::bigint[])",
            rows(&batch.unburied).column(|id| id.0),
        );
        self.each(
            "INSERT INTO transactors_dead_letters SELECT * FROM unnest($1::bigint[], $2::text[], \
             $3::text[], $4::text[], $5::text[], $6::text[], $7::bigint[])",
            rows(&batch.buried)
                .column(|dead| dead.id.0)
                .address(|dead| &dead.to)
                .call(|dead| &dead.call)
                .text(|dead| &dead.error)
                .column(|dead| dead.time.0),
        );
    }

    fn add_outbox(&mut self, batch: &'a Batch) {
        self.each(
            "DELETE FROM transactors_outbox WHERE id = ANY ($1::bigint[])",
            rows(&batch.delivered).column(|id| id.0),
        );
        self.each(
            "UPDATE transactors_outbox t SET failures = failures + 1, due = u.due \
             FROM unnest($1::bigint[], $2::bigint[]) u (id, due) WHERE t.id = u.id",
            rows(&batch.postponed).column(|(id, _)| id.0).column(|(_, due)| due.0),
        );
        self.each(
            "INSERT INTO transactors_outbox SELECT * FROM unnest($1::bigint[], $2::text[], \
             $3::text[], $4::text[], $5::bigint[], $6::bigint[])",
            rows(&batch.pushed)
                .column(|item| item.id.0)
                .text(|item| &item.outbox)
                .text(|item| &item.token)
                .column(|item| &*item.json)
                .column(|item| i64::from(item.failures))
                .column(|item| item.due.0),
        );
    }

    pub(super) async fn prepare(&self, session: &Session) -> Result<Vec<Statement>> {
        try_join_all(self.0.iter().map(|(sql, _)| session.prepare(sql))).await
    }

    /// Sends them all, in order, at its first poll. Gives the first error, with its statement's place.
    pub(super) async fn execute(
        &self,
        prepared: &[Statement],
        client: &Client,
    ) -> std::result::Result<(), (usize, tokio_postgres::Error)> {
        let sent = self.0.iter().zip(prepared).map(|((_, parameters), statement)| {
            let parameters = parameters.iter().map(|parameter| &**parameter as &(dyn ToSql + Sync));
            let parameters: Vec<_> = parameters.collect();
            async move { client.execute(statement, &parameters).await }
        });
        let mut outcomes = join_all(Vec::from_iter(sent)).await.into_iter().enumerate();
        outcomes.try_for_each(|(at, outcome)| outcome.map(drop).map_err(|error| (at, error)))
    }
}
