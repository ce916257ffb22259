//! Reads a board file.
//!
//! A line is `B width height`, `P x y` (a pad), `J x1 y1 x2 y2` (a route, whose ends are pads too)
//! or `E` (the end). Case and spacing make no difference, and `#` starts a comment.

use std::fs::File;
use std::io::Read;
use std::num::IntErrorKind;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::board::{Board, Point, Route};

/// The greatest width or height. Every cell becomes a variable, so this bounds the memory.
pub const MAX_SIDE: usize = 2_000;
const MAX_FILE_MIB: u64 = 64;

pub fn read(path: &Path) -> Result<Board> {
    let load = || {
        let limit = MAX_FILE_MIB << 20;
        let mut bytes = Vec::new();
        File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, "the file is larger than {MAX_FILE_MIB} MiB");
        parse(&bytes)
    };
    load().with_context(|| path.display().to_string())
}

pub fn parse(bytes: &[u8]) -> Result<Board> {
    // This follows a byte-order mark. A stray byte can only pass unreported in a comment.
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    ensure!(!text.contains('\0'), "this is not text in UTF-8, or in UTF-16 with a byte-order mark");
    let text = text.replace("\r\n", "\n");

    let mut reader = Reader::default();
    for (index, line) in text.split(['\n', '\r']).enumerate() {
        let content = line.split_once('#').map_or(line, |(content, _)| content);
        let words: Vec<_> = content.split_whitespace().collect();
        if let [kind, numbers @ ..] = words.as_slice() {
            reader.line(kind, numbers).with_context(|| format!("line {}", index + 1))?;
        }
    }
    let board = reader.board.context("there is no `B width height` line")?;
    ensure!(reader.ended, "there is no closing `E` line: is the file cut short?");
    Ok(board)
}

#[derive(Default)]
struct Reader {
    board: Option<Board>,
    ended: bool,
}

impl Reader {
    fn line(&mut self, kind: &str, words: &[&str]) -> Result<()> {
        ensure!(!self.ended, "there is more after the closing `E` line");
        match (kind.to_ascii_uppercase().as_str(), &mut self.board) {
            ("B", None) => {
                let [width, height] = numbers(words, "B width height")?;
                ensure!(
                    [width, height].iter().all(|side| (1..=MAX_SIDE).contains(side)),
                    "the board is {width} by {height}, but each side must be from 1 to {MAX_SIDE}"
                );
                self.board = Some(Board::new(width, height));
            }
            ("P", Some(board)) => {
                let [x, y] = numbers(words, "P x y")?;
                add_pad(board, x, y)?;
            }
            ("J", Some(board)) => {
                let [x1, y1, x2, y2] = numbers(words, "J x1 y1 x2 y2")?;
                let (from, to) = (add_pad(board, x1, y1)?, add_pad(board, x2, y2)?);
                board.routes.push(Route { from, to });
            }
            ("E", Some(_)) => {
                let [] = numbers(words, "E")?;
                self.ended = true;
            }
            ("B", Some(_)) => bail!("the board's size is given a second time"),
            ("P" | "J" | "E", None) => bail!("`B width height` must come first"),
            _ => bail!("a line starts with B, P, J or E and a space, not {}", quote(kind)),
        }
        Ok(())
    }
}

fn add_pad(board: &mut Board, x: usize, y: usize) -> Result<Point> {
    let (point, width, height) = (Point { x, y }, board.width, board.height);
    ensure!(
        x < width && y < height,
        "{point} is off the board, which is {width} by {height} and counts from 0"
    );
    let cell = board.cell(point);
    board.pads[cell] = true;
    Ok(point)
}

fn numbers<const N: usize>(words: &[&str], form: &str) -> Result<[usize; N]> {
    let numbers: Vec<_> = words.iter().copied().map(number).collect::<Result<_>>()?;
    let found = numbers.len();
    numbers.try_into().map_err(|_| anyhow!("`{form}` takes {N} numbers, not {found}"))
}

fn number(word: &str) -> Result<usize> {
    word.parse::<usize>().map_err(|error| match error.kind() {
        IntErrorKind::PosOverflow => anyhow!("{} is too large", quote(word)),
        _ => anyhow!("{} is not a whole number from 0 up", quote(word)),
    })
}

/// Shows a word from the file, cut short and with unprintable characters escaped.
fn quote(word: &str) -> String {
    let start: String = word.chars().take(24).collect();
    let more = if start.len() < word.len() { "..." } else { "" };
    format!("{start:?}{more}")
}
