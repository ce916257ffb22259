//! The values in a table.

use std::ops::Deref;
use std::sync::Arc;

pub(crate) type Text = Arc<str>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Value {
    Null,
    Integer(i64),
    Text(Text),
    Bytes(Arc<[u8]>),
}

/// An array of values, from anything that converts to them.
macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::table::Value::from($value)),*] };
}
pub(crate) use values;

impl Value {
    pub(crate) fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    pub(crate) fn as_text(&self) -> Option<&Text> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(crate) fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.as_text().map(|text| text.as_bytes()).or(self.as_bytes()).map_or(0, <[u8]>::len)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<Text> for Value {
    fn from(text: Text) -> Self {
        Self::Text(text)
    }
}

impl From<&Text> for Value {
    fn from(text: &Text) -> Self {
        Self::Text(text.clone())
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// One value for each column, of that column's type or null. Cloning it is cheap.
#[derive(Clone)]
pub(crate) struct Row(Arc<[Value]>);

impl Row {
    pub(crate) fn fields(&self) -> Fields<'_> {
        Fields(self.0.iter())
    }

    /// A copy, with `amount` added to the integer at `position`.
    pub(crate) fn plus(&self, position: usize, amount: i64) -> Self {
        let add = |(at, value): (usize, &Value)| match value {
            Value::Integer(number) if at == position => number.saturating_add(amount).into(),
            _ => value.clone(),
        };
        self.iter().enumerate().map(add).collect()
    }
}

impl Deref for Row {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0
    }
}

impl<const N: usize> From<[Value; N]> for Row {
    fn from(values: [Value; N]) -> Self {
        Self(values.into())
    }
}

impl FromIterator<Value> for Row {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

/// Reads a row from left to right. A null reads as zero, or as empty text.
pub(crate) struct Fields<'a>(std::slice::Iter<'a, Value>);

impl Fields<'_> {
    pub(crate) fn text(&mut self) -> Text {
        self.optional_text().unwrap_or_default()
    }

    pub(crate) fn optional_text(&mut self) -> Option<Text> {
        self.0.next()?.as_text().cloned()
    }

    pub(crate) fn integer(&mut self) -> i64 {
        self.optional_integer().unwrap_or_default()
    }

    pub(crate) fn optional_integer(&mut self) -> Option<i64> {
        self.0.next()?.as_integer()
    }
}
