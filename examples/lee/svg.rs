//! Draws a routed board.

use std::io::{self, Write};

use super::board::{Board, Point};
use super::router::Track;

const LONGER_SIDE_PIXELS: usize = 1_200;

pub fn draw(mut out: impl Write, board: &Board, tracks: &[Track]) -> io::Result<()> {
    // A margin of one cell all round.
    let (width, height) = (board.width + 1, board.height + 1);
    let [across, down] = [width, height].map(|side| side * LONGER_SIDE_PIXELS / width.max(height));
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{across}" height="{down}" viewBox="-1 -1 {width} {height}">"#
    )?;
    writeln!(out, r##"<rect x="-1" y="-1" width="{width}" height="{height}" fill="#0b2e22"/>"##)?;

    writeln!(
        out,
        r#"<g fill="none" stroke-width="0.5" stroke-linejoin="round" stroke-opacity="0.85">"#
    )?;
    for (index, track) in tracks.iter().enumerate() {
        // Steps near the golden angle keep the colours of successive tracks apart.
        let hue = index * 137 % 360;
        write!(out, r#"<polyline stroke="hsl({hue},75%,65%)" points=""#)?;
        for &cell in &track.cells {
            let Point { x, y } = board.point(cell);
            write!(out, "{x},{y} ")?;
        }
        writeln!(out, r#""/>"#)?;
    }
    writeln!(out, "</g>")?;

    writeln!(out, r##"<g fill="#f2d479">"##)?;
    for cell in (0..board.cells()).filter(|&cell| board.pads[cell]) {
        let Point { x, y } = board.point(cell);
        writeln!(out, r#"<circle cx="{x}" cy="{y}" r="0.45"/>"#)?;
    }
    writeln!(out, "</g>\n</svg>")?;
    out.flush()
}
