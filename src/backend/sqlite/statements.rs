//! The SQL for each table and index, made once from the format.

use std::sync::LazyLock;

use rusqlite::types::Null;
use rusqlite::{Params, ToSql, params_from_iter};

use crate::backend::format::{INDEXES, TABLES};
use crate::backend::sql::{join, list, names, on_conflict, payload_bytes, whole_or_stub};
use crate::table::{Column, Index, Table, Value};

pub(super) struct TableSql {
    /// Takes the most bytes to give, and the key.
    pub(super) get: String,
    pub(super) put: String,
    pub(super) delete: String,
    /// Takes all of a key but its last part, and gives the greatest last part.
    pub(super) last: String,
}

pub(super) struct IndexSql {
    /// Takes the most bytes to give for one row, the fixed values, and the first.
    pub(super) scan: String,
    /// These take the end as well.
    pub(super) forward: String,
    pub(super) backward: String,
    /// Takes the fixed values, the first, and the last.
    pub(super) delete: String,
}

pub(super) fn for_table(table: &Table) -> &'static TableSql {
    static ALL: LazyLock<Vec<TableSql>> = LazyLock::new(|| TABLES.map(TableSql::new).into());
    &ALL[TABLES.iter().take_while(|known| **known != table).count()]
}

pub(super) fn for_index(index: &Index) -> &'static IndexSql {
    static ALL: LazyLock<Vec<IndexSql>> = LazyLock::new(|| INDEXES.map(IndexSql::new).into());
    &ALL[INDEXES.iter().take_while(|known| **known != index).count()]
}

pub(super) fn bind<'a>(values: impl Iterator<Item = &'a Value>) -> impl Params {
    params_from_iter(values.map(|value| match value {
        Value::Null => &Null as &dyn ToSql,
        Value::Integer(number) => number,
        Value::Text(text) => text,
        Value::Bytes(bytes) => bytes,
    }))
}

fn marks(count: usize) -> String {
    list(std::iter::repeat_n("?", count))
}

/// The columns, and then the size of the payload. The first parameter is the most bytes to give.
fn select(table: &Table, columns: &[&Column]) -> String {
    let bytes = payload_bytes(columns);
    let columns = whole_or_stub(columns, &format!("{bytes} <= ?1"));
    format!("SELECT {columns}, {bytes} FROM transactors_{} WHERE ?1 >= 0", table.name)
}

impl TableSql {
    fn new(table: &Table) -> Self {
        let (name, key) = (table.name, names(table.key()));
        let has_key = format!("({key}) = ({})", marks(table.key_columns));
        let (first, last) = table.key().split_at(table.key_columns - 1);
        let has_first = join(first.iter().map(|column| format!(" AND {} = ?", column.0)), "");
        Self {
            last: format!(
                "SELECT {0} FROM transactors_{name} WHERE true{has_first} ORDER BY {0} DESC LIMIT 1",
                names(last)
            ),
            get: format!("{} AND {has_key}", select(table, &Vec::from_iter(table.columns))),
            put: format!(
                "INSERT INTO transactors_{name} ({}) VALUES ({}) ON CONFLICT ({key}) {}",
                names(table.columns),
                marks(table.columns.len()),
                on_conflict(&table.columns[table.key_columns..]),
            ),
            delete: format!("DELETE FROM transactors_{name} WHERE {has_key}"),
        }
    }
}

impl IndexSql {
    fn new(index: &Index) -> Self {
        let (ordered, bound) = (list(index.ordered), marks(index.ordered.len()));
        let fixed = join(index.fixed.iter().map(|name| format!("{name} = ? AND ")), "");
        let from_first = format!("{fixed}({ordered}) >= ({bound})");
        let select = select(index.table, &index.selected());
        let between = format!("{select} AND {from_first} AND ({ordered}) < ({bound})");
        Self {
            scan: format!("{select} AND {from_first} ORDER BY {ordered}"),
            forward: format!("{between} ORDER BY {ordered}"),
            backward: format!("{between} ORDER BY {ordered} DESC"),
            delete: format!(
                "DELETE FROM transactors_{} WHERE {from_first} AND ({ordered}) <= ({bound})",
                index.table.name
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use rusqlite::Connection;

    use super::*;
    use crate::backend::sqlite::migrations::migrate;

    #[test]
    fn each_read_and_delete_is_one_search_of_an_index_by_all_its_fixed_columns() {
        let mut db = Connection::open_in_memory().unwrap();
        migrate(&mut db).unwrap();
        let keyed = TABLES.map(|table| {
            let sql = for_table(table);
            ([&sql.get, &sql.delete], table.key_columns)
        });
        let ranged = INDEXES.map(|index| {
            let sql = for_index(index);
            ([&sql.scan, &sql.delete], index.fixed.len())
        });
        let of_keys = INDEXES.iter().filter(|index| index.is_of_keys()).map(|index| {
            let sql = for_index(index);
            ([&sql.forward, &sql.backward], index.fixed.len())
        });
        for (statements, fixed) in keyed.into_iter().chain(ranged).chain(of_keys) {
            for sql in statements {
                let mut plan = db.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
                let steps = plan.raw_query().mapped(|row| row.get::<_, String>("detail"));
                let steps: Vec<_> = steps.map(Result::unwrap).collect();
                let [step] = &steps[..] else { panic!("{sql}: {steps:?}") };
                let is_right = step.starts_with("SEARCH") && step.matches("=?").count() == fixed;
                assert!(is_right, "{sql}: {step}");
            }
        }
    }
}
