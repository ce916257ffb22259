//! A snapshot in the language of Graphviz.

use std::fmt::{self, Display, Write};

use super::{BlockInfo, BlockState, Snapshot, WaitKind};

/// A box lists at most this many waits, since a `retry` may watch thousands of variables.
const LISTED_WAITS: usize = 8;
/// Where a label's line is cut off. Graphviz refuses very long strings, such as some type names.
const LINE_LENGTH: usize = 200;

impl Snapshot {
    /// The snapshot as a Graphviz graph, for `dot -Tsvg`.
    ///
    /// Each block is a box, with an arrow to each block in its way: solid if it cannot go on,
    /// dashed if it only cannot commit. A wait for no particular block is written in the box.
    #[must_use]
    pub fn to_dot(&self) -> String {
        fmt::from_fn(|f| {
            writeln!(f, "digraph waits {{")?;
            writeln!(f, r#"  node [shape=box, style="rounded,filled", fontname=Helvetica];"#)?;
            writeln!(f, "  edge [fontname=Helvetica, fontsize=12];")?;
            self.blocks.iter().try_for_each(|block| draw(block, f))?;
            writeln!(f, "}}")
        })
        .to_string()
    }
}

/// Writes one block's box, and the arrows from it.
fn draw(block: &BlockInfo, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let id = block.id.0;
    let colour = match block.state {
        BlockState::Running => "honeydew",
        BlockState::Parked => "cornsilk",
        BlockState::Ended => "aliceblue",
    };
    write!(f, r#"  b{id} [fillcolor={colour}, margin="0.2,0.1", label="{}"#, escaped(block))?;
    let mut unblocked = block.waits.iter().filter(|wait| wait.blockers.is_empty());
    for wait in unblocked.by_ref().take(LISTED_WAITS) {
        write!(f, r"\n{}", escaped(wait))?;
    }
    if let unlisted @ 1.. = unblocked.count() {
        write!(f, r"\nand {unlisted} more")?;
    }
    writeln!(f, r#""];"#)?;

    for wait in &block.waits {
        let only_commit = matches!(wait.kind, WaitKind::Sender | WaitKind::Writer);
        let (style, label) = (if only_commit { "dashed" } else { "solid" }, escaped(wait));
        for blocker in &wait.blockers {
            writeln!(f, r#"  b{id} -> b{} [style={style}, label=" {label} "];"#, blocker.0)?;
        }
    }
    Ok(())
}

/// Escapes one line of a quoted label, in which quotes, backslashes and HTML entities are special.
fn escaped(text: impl Display) -> impl Display {
    fmt::from_fn(move |f| {
        let text = text.to_string();
        let mut letters = text.chars();
        for letter in letters.by_ref().take(LINE_LENGTH) {
            match letter {
                '"' | '\\' => write!(f, "\\{letter}"),
                '&' => f.write_str("&amp;"),
                _ if letter.is_control() => f.write_char(' '),
                _ => f.write_char(letter),
            }?;
        }
        letters.next().map_or(Ok(()), |_| f.write_str("..."))
    })
}
