//! Counting the rows of a table, in groups.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::table::{Column, Row, Table, Value};

#[derive(Clone, Copy)]
pub(crate) struct Tally {
    pub(crate) table: &'static Table,
    /// The columns in which the rows of a group agree.
    pub(crate) groups: &'static [&'static str],
    /// The column whose least value each group has.
    pub(crate) time: Option<&'static str>,
    pub(crate) filter: Filter,
    pub(crate) rank: Rank,
    pub(crate) most_groups: usize,
}

/// Which rows count.
#[derive(Clone, Copy)]
pub(crate) enum Filter {
    All,
    /// Those whose time is no later than this.
    Until(i64),
    /// Those in which this column is not null.
    Having(&'static str),
}

/// Which groups come first.
#[derive(Clone, Copy)]
pub(crate) enum Rank {
    Largest,
    Oldest,
}

pub(crate) struct Group {
    pub(crate) values: Row,
    pub(crate) count: u64,
    pub(crate) earliest: Option<i64>,
}

impl Tally {
    /// A column that may be large is grouped by so many of its first characters.
    pub(super) const CHARACTERS: usize = 400;

    /// Of all rows, with the thousand largest groups.
    pub(crate) fn new(table: &'static Table, groups: &'static [&'static str]) -> Self {
        Self {
            table,
            groups,
            time: None,
            filter: Filter::All,
            rank: Rank::Largest,
            most_groups: 1000,
        }
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &'static Column> {
        self.groups.iter().map(|name| self.table.column(name))
    }

    /// What a database would answer, if its table held `rows`.
    pub(super) fn of_rows<'a>(&self, rows: impl Iterator<Item = &'a Row>) -> Vec<Group> {
        let at = |row: &Row, name| row[self.table.position(name)].clone();
        let time = |row: &Row| at(row, self.time?).as_integer();
        let counts = |row: &&Row| match self.filter {
            Filter::All => true,
            Filter::Until(latest) => time(row).is_some_and(|time| time <= latest),
            Filter::Having(column) => at(row, column) != Value::Null,
        };
        let mut groups = BTreeMap::new();
        for row in rows.filter(counts) {
            let values = self.columns().map(|Column(name, kind)| match at(row, name) {
                Value::Text(text) if kind.is_payload() => {
                    Value::Text(String::from_iter(text.chars().take(Self::CHARACTERS)).into())
                }
                value => value,
            });
            let (count, earliest) = groups.entry(Vec::from_iter(values)).or_insert((0, None));
            (*count, *earliest) = (*count + 1, time(row).into_iter().chain(*earliest).min());
        }
        let group =
            |(values, (count, earliest))| Group { values: Row::from_iter(values), count, earliest };
        let mut groups = Vec::from_iter(groups.into_iter().map(group));
        match self.rank {
            Rank::Largest => groups.sort_by_key(|group| Reverse(group.count)),
            Rank::Oldest => groups.sort_by_key(|group| group.earliest),
        }
        groups.truncate(self.most_groups);
        groups
    }
}
