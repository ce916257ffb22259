//! Tables, or lines of JSON, written as their rows come.

use std::io::{BufWriter, StdoutLock, Write};
use std::time::SystemTime;

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use serde_json::json;

use crate::text::{escape, relative, safe_json, timestamp, without_variant};

/// In a table, JSON and errors are cut to so many characters.
const JSON_CHARACTERS: usize = 60;
const ERROR_CHARACTERS: usize = 240;
/// A longer cell pushes the rest of its own row aside, and not its whole column.
const WIDEST_COLUMN: usize = 60;

pub enum Cell {
    Empty,
    Number(u64),
    Text(String),
    /// It is text like any other if it does not parse.
    Json(String),
    Error(String),
    Time(SystemTime),
}

/// Each cell has the name of its column, which is also that of its member in JSON.
pub type Row<const N: usize> = [(&'static str, Cell); N];

impl Cell {
    /// Empty for empty text.
    pub fn optional(text: &str) -> Self {
        if text.is_empty() { Self::Empty } else { Self::Text(text.into()) }
    }

    fn to_json(&self) -> String {
        let value = match self {
            Self::Empty => json!(null),
            Self::Number(number) => json!(number),
            Self::Json(json) if let Some(safe) = safe_json(json) => return safe,
            Self::Text(text) | Self::Json(text) | Self::Error(text) => json!(text),
            Self::Time(time) => json!(timestamp(*time).to_string()),
        };
        safe_json(&value.to_string()).unwrap_or_default()
    }

    fn to_text(&self) -> String {
        let cut = |text: &str, most: usize| match text.char_indices().nth(most) {
            Some((end, _)) => escape(&text[..end]) + "…",
            None => escape(text),
        };
        match self {
            Self::Empty => "-".into(),
            Self::Number(number) => number.to_string(),
            Self::Text(text) if text.is_empty() => "\"\"".into(),
            Self::Text(text) => escape(text),
            Self::Json(json) => cut(json, JSON_CHARACTERS),
            Self::Error(error) => cut(without_variant(error), ERROR_CHARACTERS),
            Self::Time(time) => relative(*time),
        }
    }
}

pub struct Output {
    pub is_json: bool,
    writer: BufWriter<StdoutLock<'static>>,
    /// Those of the present table's columns. It is empty until the table has its heading.
    widths: Vec<usize>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { is_json, writer: BufWriter::new(std::io::stdout().lock()), widths: Vec::new() }
    }

    /// `line` must be safe to show. It also ends the present table.
    pub fn line(&mut self, line: &str) -> Result<()> {
        self.widths.clear();
        Ok(writeln!(self.writer, "{line}")?)
    }

    /// A sentence for people, or a row for programs.
    pub fn message<const N: usize>(&mut self, sentence: &str, row: Row<N>) -> Result<()> {
        self.line(&if self.is_json { json_object(&row) } else { escape(sentence) })
    }

    /// Adds to the present table. Its columns are as wide as the rows so far need.
    pub fn rows<const N: usize>(&mut self, rows: &[Row<N>]) -> Result<()> {
        if self.is_json {
            return rows.iter().try_for_each(|row| self.line(&json_object(row)));
        }
        let Some(first) = rows.first() else { return Ok(()) };
        let heading = first.each_ref().map(|(name, _)| name.replace('_', " ").to_uppercase());
        let texts =
            Vec::from_iter(rows.iter().map(|row| row.each_ref().map(|(_, own)| own.to_text())));
        let is_new = self.widths.is_empty();
        self.widths.resize(N, 0);
        for row in texts.iter().chain([&heading]) {
            for (width, text) in self.widths.iter_mut().zip(row) {
                *width = measure_text_width(text).min(WIDEST_COLUMN).max(*width);
            }
        }
        if is_new {
            writeln!(self.writer, "{}", style(self.align(first, &heading)).bold())?;
        }
        for (row, texts) in rows.iter().zip(&texts) {
            writeln!(self.writer, "{}", self.align(row, texts))?;
        }
        Ok(())
    }

    fn align<const N: usize>(&self, row: &Row<N>, texts: &[String; N]) -> String {
        let cells = row.iter().zip(texts).zip(&self.widths).map(|(((_, cell), text), width)| {
            let is_number = matches!(cell, Cell::Number(_));
            pad_str(text, *width, if is_number { Alignment::Right } else { Alignment::Left }, None)
        });
        Vec::from_iter(cells).join("  ").trim_end().into()
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.writer.flush()?)
    }
}

/// In the order of the columns, and with stored JSON as it is, so that no number is rounded.
pub fn json_object(row: &[(&'static str, Cell)]) -> String {
    let members = row.iter().map(|(name, cell)| format!("\"{name}\":{}", cell.to_json()));
    format!("{{{}}}", Vec::from_iter(members).join(","))
}

/// A remark for people, which stays out of a pipe.
pub fn remark(sentence: &str) {
    let _ = writeln!(std::io::stderr(), "{}", escape(sentence));
}
