//! The store's functions on the server: those of `routines.sql`, and a few for each table and index.
//!
//! A pooler keeps no prepared statement or setting from one transaction to the next. Functions take
//! the place of both, since the server keeps their plans, and their settings end with them.
//!
//! They are code, and not part of the format. Each process installs its own unless they are there,
//! so those of one format must keep their signatures.

use std::fmt::Write;

use super::values::type_name;
use crate::backend::format::{INDEXES, TABLES};
use crate::backend::sql::{join, list, names, on_conflict, payload_bytes, whole_or_stub};
use crate::table::{Column, Index, Table, Type};
use crate::util::fingerprint::fingerprint;

/// Every statement is written for an index, which a plan made while the tables were empty would not
/// use. Compiling a plan would take longer than running it.
const PLANNING: &str = "SET plan_cache_mode = force_generic_plan SET jit = off \
    SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off \
    SET enable_hashjoin = off SET enable_mergejoin = off";

/// Begins the text of each of our functions, of any release.
pub(super) const MARKER: &str = "-- transactors ";

pub(super) struct Routines {
    pub(super) definitions: String,
    pub(super) count: usize,
    /// Begins the text of each of these, and of no others.
    pub(super) marker: String,
}

impl Routines {
    /// `schema` is quoted, and ends in a dot.
    pub(super) fn new(schema: &str) -> Self {
        let mut template = String::from(include_str!("routines.sql"));
        TABLES.iter().for_each(|table| add_table(&mut template, table));
        INDEXES.iter().for_each(|index| add_index(&mut template, index));
        let of_keys = INDEXES.iter().filter(|index| index.is_of_keys());
        of_keys.for_each(|index| add_key_scans(&mut template, index));
        let template = template.replace("{planning}", PLANNING);
        let fingerprint = fingerprint(template.bytes().chain(schema.bytes()));
        let marker = format!("{MARKER}{fingerprint:016x}");
        // The schema's name may hold `$$`, but not a hash of itself.
        let definitions = template
            .replace("AS $$", &format!("AS $_{fingerprint}${marker}\n"))
            .replace("$$;", &format!("$_{fingerprint}$;"))
            .replace("{schema}", schema);
        Self { definitions, count: template.matches("AS $$").count(), marker }
    }
}

fn add(sql: &mut String, name: &str, signature: &str, attributes: &str, body: &str) {
    let _ = writeln!(
        sql,
        "CREATE FUNCTION {{schema}}transactors_{name}{signature} \
         LANGUAGE plpgsql STRICT {attributes} AS $$ {body}; END $$;"
    );
}

/// The function takes the last id that the log has given out, and returns it, so that calls can be
/// nested.
fn add_writer(sql: &mut String, name: &str, parameters: &str, statement: &str) {
    // An insert has nothing to search for, and each setting costs time at each call.
    let searches = !statement.starts_with("INSERT");
    let settings = if searches { PLANNING } else { "SET plan_cache_mode = force_generic_plan" };
    let signature = format!("(bigint, {parameters}) RETURNS bigint");
    add(sql, name, &signature, settings, &format!("BEGIN {statement}; RETURN $1"));
}

/// The function returns `columns`, the size of their payload, and a number. An extra first row has
/// the log's last entry in place of those two. `STABLE` makes that and the rest of one snapshot.
fn add_reader(sql: &mut String, name: &str, parameters: &str, columns: &[&Column], query: &str) {
    let outputs = columns.iter().enumerate();
    let outputs = list(outputs.map(|(at, column)| format!("output_{at} {}", type_name(column.1))));
    let signature = format!(
        "({parameters}, format bigint, lock_timeout text) \
         RETURNS TABLE ({outputs}, first_number bigint, second_number bigint)"
    );
    let body = format!(
        "DECLARE setting text := set_config('lock_timeout', lock_timeout, true); \
         head record := {{schema}}transactors_last_entry(format); \
         BEGIN first_number := head.number; second_number := head.mark; RETURN NEXT; \
         RETURN QUERY {query}"
    );
    add(sql, name, &signature, &format!("STABLE {PLANNING}"), &body);
}

fn arrays<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    list(columns.into_iter().map(|column| format!("{}[]", type_name(column.1))))
}

/// `count` parameters, from the one numbered `first`.
fn parameters(first: usize, count: usize) -> String {
    list((first..first + count).map(|number| format!("${number}")))
}

/// The rows in `count` arrays, as the table `given` with the columns `given_0` and so on.
fn given(first: usize, count: usize) -> String {
    let columns = list((0..count).map(|at| format!("given_{at}")));
    format!("unnest({}) WITH ORDINALITY given ({columns}, place)", parameters(first, count))
}

/// `column = value`, written so that only an index which goes on with `column` can give the order
/// that the query asks for. On empty tables the planner finds all indexes equally cheap.
fn is_pinned(column: &str, value: &str) -> String {
    format!("{column} BETWEEN {value} AND {value}")
}

/// Finds the row of a key in `given`. As a subquery, it runs once for each key whatever the plan.
fn with_given_key(table: &Table) -> String {
    let is_given = |(at, Column(name, kind)): (usize, &Column)| match kind {
        Type::HashedName => {
            let hash = format!("hashtext({name})");
            let has_hash = is_pinned(&hash, &format!("hashtext(given_{at})"));
            format!("{name} = given_{at} AND {has_hash} ORDER BY {hash}")
        }
        _ => format!("{name} = given_{at}"),
    };
    let has_key = join(table.key().iter().enumerate().map(is_given), " AND ");
    format!("FROM {{schema}}transactors_{} WHERE {has_key} LIMIT 1", table.name)
}

/// Deletes the rows that `search` finds for each of `given`.
fn delete_each(table: &Table, given: &str, search: &str) -> String {
    format!(
        "DELETE FROM {{schema}}transactors_{} WHERE ctid = ANY (ARRAY ( \
         SELECT found_row.ctid FROM {given}, LATERAL (SELECT ctid {search}) found_row))",
        table.name
    )
}

fn add_table(sql: &mut String, table: &Table) {
    let (name, target) = (table.name, format!("{{schema}}transactors_{}", table.name));
    let (key, columns) = (table.key(), Vec::from_iter(table.columns));
    let (bytes, search) = (payload_bytes(&columns), with_given_key(table));
    let get = format!(
        "SELECT {}, ({bytes})::bigint, place FROM {}, LATERAL (SELECT * {search}) found_row",
        whole_or_stub(&columns, &format!("{bytes} <= $1")),
        given(2, key.len()),
    );
    add_reader(sql, &format!("get_{name}"), &format!("bigint, {}", arrays(key)), &columns, &get);

    let delete = |first| delete_each(table, &given(first, key.len()), &search);
    add_writer(sql, &format!("delete_{name}"), &arrays(key), &delete(2));

    // The second parameter says that the rows are appended, so that their ids count from the first.
    let value = |(at, column): (usize, &Column)| match column.1 {
        Type::Serial => format!("given_{at} + CASE WHEN $2 THEN $1 ELSE 0 END"),
        _ => format!("given_{at}"),
    };
    let insert = format!(
        "INSERT INTO {target} ({}) SELECT {} FROM {}",
        names(table.columns),
        list(table.columns.iter().enumerate().map(value)),
        given(3, columns.len()),
    );
    let put = match key.iter().any(|column| column.1 == Type::HashedName) {
        // No unique index can hold such a key.
        true => format!("{}; {insert}", delete(3)),
        false => {
            let action = on_conflict(&table.columns[key.len()..]);
            format!("{}{insert} ON CONFLICT ({}) {action}", add_last_ordinals(table), names(key))
        }
    };
    add_writer(sql, &format!("put_{name}"), &format!("boolean, {}", arrays(table.columns)), &put);
}

/// A statement that makes the ordinals of appended rows count from the last in the table. It comes
/// before the insert, whose own rows each search would otherwise have to pass.
fn add_last_ordinals(table: &Table) -> String {
    let Some(ordinal) = table.find(Type::Ordinal) else {
        return String::new();
    };
    let is_given = |(at, column): (usize, &Column)| format!("{} = given_{at}", column.0);
    format!(
        "IF $2 THEN ${} := ARRAY (SELECT given_{ordinal} + coalesce(( \
         SELECT {number} FROM {{schema}}transactors_{} WHERE {} ORDER BY {number} DESC LIMIT 1), 0) \
         FROM {} ORDER BY place); END IF; ",
        ordinal + 3,
        table.name,
        join(table.columns[..ordinal].iter().enumerate().map(is_given), " AND "),
        given(3, ordinal + 1),
        number = table.columns[ordinal].0,
    )
}

fn add_index(sql: &mut String, index: &Index) {
    let (name, target) = (index.name, format!("{{schema}}transactors_{}", index.table.name));
    let (columns, ordered) = (index.selected(), list(index.ordered));
    let (fixed, width) = (index.fixed.len(), index.fixed.len() + index.ordered.len());
    let bound = Vec::from_iter(index.columns().map(|name| index.table.column(name)));
    // `value` gives the fixed values, and then those of one bound after the other.
    let search = |value: &dyn Fn(usize) -> String, more: &str| {
        let is_fixed = |(at, name): (usize, &&str)| match at + 1 == fixed {
            true => is_pinned(name, &value(at)) + " AND ",
            false => format!("{name} = {} AND ", value(at)),
        };
        format!(
            "FROM {target} WHERE {}({ordered}) >= ({}) {more} ORDER BY {}",
            join(index.fixed.iter().enumerate().map(is_fixed), ""),
            list((fixed..width).map(value)),
            list(index.fixed.last().into_iter().chain(index.ordered)),
        )
    };

    // It takes the most bytes and rows. The row that passes the most bytes is the last, and a stub.
    let scan = format!(
        "SELECT {}, bytes, total FROM ( \
         SELECT *, (sum(bytes) OVER (ORDER BY {ordered} ROWS UNBOUNDED PRECEDING))::bigint total FROM ( \
         SELECT {}, ({})::bigint bytes {} LIMIT $2) page) sums \
         WHERE total - bytes <= $1 ORDER BY {ordered}",
        whole_or_stub(&columns, "total <= $1"),
        names(columns.iter().copied()),
        payload_bytes(&columns),
        search(&|at| format!("${}", at + 3), ""),
    );
    let types = list(bound.iter().map(|column| type_name(column.1)));
    add_reader(sql, &format!("scan_{name}"), &format!("bigint, bigint, {types}"), &columns, &scan);

    let count = width + index.ordered.len();
    let up_to_last =
        format!("AND ({ordered}) <= ({})", list((width..count).map(|at| format!("given_{at}"))));
    let delete = delete_each(
        index.table,
        &given(2, count),
        &search(&|at| format!("given_{at}"), &up_to_last),
    );
    let types = arrays(bound.iter().chain(&bound[fixed..]).copied());
    add_writer(sql, &format!("clear_{name}"), &types, &delete);
}

/// Each takes the most rows, the fixed values, the first and the end. The fixed columns are not pinned,
/// since only after equalities does PostgreSQL stop at the end of the range.
fn add_key_scans(sql: &mut String, index: &Index) {
    let (key, ordered) = (index.table.key(), list(index.ordered));
    let types = list(key.iter().chain(key.last()).map(|column| type_name(column.1)));
    let is_fixed = |(at, name): (usize, &&str)| format!("{name} = ${} AND ", at + 2);
    let search = format!(
        "SELECT {ordered}, 0::bigint, 0::bigint FROM {{schema}}transactors_{} \
         WHERE {}{ordered} >= ${} AND {ordered} < ${}",
        index.table.name,
        join(index.fixed.iter().enumerate().map(is_fixed), ""),
        key.len() + 1,
        key.len() + 2,
    );
    for (direction, order) in [("forward", "ASC"), ("backward", "DESC")] {
        let (name, query) = (
            format!("{direction}_{}", index.name),
            format!("{search} ORDER BY {ordered} {order} LIMIT $1"),
        );
        add_reader(sql, &name, &format!("bigint, {types}"), &index.selected(), &query);
    }
}
