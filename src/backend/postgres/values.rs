//! Between the store's values and the driver's.

use std::borrow::Cow;

use tokio_postgres::types::{FromSql, ToSql, Type as SqlType};

use super::error::from_driver;
use crate::Result;
use crate::backend::sql::list;
use crate::table::{Column, Row, Type, Value};

/// The values that one statement binds. Each method adds some, and returns their placeholders.
#[derive(Default)]
pub(super) struct Parameters<'a>(Vec<(Box<dyn ToSql + Send + Sync + 'a>, SqlType)>);

impl<'a> Parameters<'a> {
    pub(super) fn bind(&mut self, value: impl ToSql + Send + Sync + 'a, of: SqlType) -> String {
        self.0.push((Box::new(value), of));
        format!("${}", self.0.len())
    }

    pub(super) fn integer(&mut self, number: i64) -> String {
        self.bind(number, SqlType::INT8)
    }

    pub(super) fn integers(&mut self, numbers: impl IntoIterator<Item = i64>) -> String {
        self.bind(Vec::from_iter(numbers), SqlType::INT8_ARRAY)
    }

    pub(super) fn value(&mut self, kind: Type, value: &'a Value) -> String {
        match kind {
            _ if kind.is_integer() => self.bind(value.as_integer(), SqlType::INT8),
            Type::Bytes => self.bind(value.as_bytes(), SqlType::BYTEA),
            _ => self.bind(encode(kind, value), SqlType::TEXT),
        }
    }

    /// One array for each column, so that no limit on the number of parameters applies.
    pub(super) fn rows(&mut self, kinds: impl Iterator<Item = Type>, rows: &[&'a Row]) -> String {
        list(kinds.enumerate().map(|(at, kind)| {
            let values = rows.iter().map(|row| &row[at]);
            if kind.is_integer() {
                self.bind(Vec::from_iter(values.map(Value::as_integer)), SqlType::INT8_ARRAY)
            } else if kind == Type::Bytes {
                self.bind(Vec::from_iter(values.map(Value::as_bytes)), SqlType::BYTEA_ARRAY)
            } else {
                let texts = values.map(|value| encode(kind, value));
                self.bind(Vec::from_iter(texts), SqlType::TEXT_ARRAY)
            }
        }))
    }

    pub(super) fn typed(&self) -> Vec<(&(dyn ToSql + Sync), SqlType)> {
        self.0.iter().map(|(value, of)| (&**value as _, of.clone())).collect()
    }
}

pub(super) fn kinds(columns: &[Column]) -> impl Iterator<Item = Type> {
    columns.iter().map(|column| column.1)
}

pub(super) fn type_name(kind: Type) -> &'static str {
    match kind {
        _ if kind.is_integer() => "bigint",
        Type::Bytes => "bytea",
        _ => "text",
    }
}

/// Text cannot hold NUL. This keeps the order of texts, and which begins with which. JSON has no
/// such characters.
fn encode(kind: Type, value: &Value) -> Option<Cow<'_, str>> {
    let text = &**value.as_text()?;
    Some(match kind != Type::Json && text.contains(['\0', '\x01']) {
        true => text.replace('\x01', "\x01\x02").replace('\0', "\x01\x01").into(),
        false => text.into(),
    })
}

fn decode(kind: Type, text: &str) -> Value {
    Value::Text(match kind != Type::Json && text.contains('\x01') {
        true => text.replace("\x01\x01", "\0").replace("\x01\x02", "\x01").into(),
        false => text.into(),
    })
}

pub(super) fn field<'a, T: FromSql<'a>>(row: &'a tokio_postgres::Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(from_driver)
}

/// Converts the first columns of `row`.
pub(super) fn convert(row: &tokio_postgres::Row, kinds: impl Iterator<Item = Type>) -> Result<Row> {
    let value = |(at, kind): (usize, Type)| match kind {
        _ if kind.is_integer() => field::<Option<i64>>(row, at).map(Value::from),
        Type::Bytes => field::<&[u8]>(row, at).map(|bytes| Value::Bytes(bytes.into())),
        _ => Ok(field::<Option<&str>>(row, at)?.map_or(Value::Null, |text| decode(kind, text))),
    };
    kinds.enumerate().map(value).collect()
}
