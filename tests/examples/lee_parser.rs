use std::path::Path;

use crate::lee::board::{Point, Route};
use crate::lee::parse::{parse, read};

const BOARD: &str = "B 4 3\nP 1 1\nJ 0 0 3 2\nE\n";

fn complaint(text: impl AsRef<[u8]>) -> String {
    format!("{:#}", parse(text.as_ref()).unwrap_err())
}

#[test]
fn the_ends_of_a_route_are_pads_too() {
    let board = parse(BOARD.as_bytes()).unwrap();
    let (from, to) = (Point { x: 0, y: 0 }, Point { x: 3, y: 2 });
    assert_eq!((board.width, board.height), (4, 3));
    assert_eq!(board.routes, [Route { from, to }]);
    let pads: Vec<_> = (0..board.cells()).filter(|&cell| board.pads[cell]).collect();
    assert_eq!(pads, [0, 5, 11]);
}

#[test]
fn the_way_a_file_was_typed_or_saved_makes_no_difference() {
    let marked = format!("\u{feff}{BOARD}");
    let variants: [Vec<u8>; 11] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        BOARD.replace('\n', "\r\n").into(),
        BOARD.replace('\n', "\r").into(),
        BOARD.replace('\n', " \n\n  ").into(),
        BOARD.replace('\n', " # a remark\n").into(),
        BOARD.replace(' ', "\t").into(),
        BOARD.to_lowercase().into(),
        BOARD.trim_end().into(),
        [b"# 90\xb0 in Latin-1\n", BOARD.as_bytes()].concat(),
    ];
    let expected = parse(BOARD.as_bytes()).unwrap();
    for bytes in variants {
        assert_eq!(parse(&bytes).unwrap(), expected, "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number_and_the_cause() {
    for (line, cause) in [
        ("X 1 1", "starts with B, P, J or E"),
        ("P 1", "`P x y` takes 2 numbers, not 1"),
        ("J 0 0 1 1 1", "takes 4 numbers, not 5"),
        ("E 1", "takes 0 numbers"),
        ("P -1 0", "\"-1\" is not a whole number"),
        ("P 1.5 0", "\"1.5\" is not a whole number"),
        ("P 99999999999999999999999 0", "too large"),
        ("P 4 0", "(4, 0) is off the board"),
        ("J 0 0 0 3", "(0, 3) is off the board"),
        ("B 4 3", "a second time"),
    ] {
        let text = complaint(format!("B 4 3\r\n\r\n{line}\r\nE\r\n"));
        assert!(text.starts_with("line 3: ") && text.contains(cause), "{text}");
    }
}

#[test]
fn a_board_past_the_size_limit_is_refused() {
    for size in ["2001 1", "1 2001", "0 5", "4000000000 4000000000"] {
        assert!(complaint(format!("B {size}\nE")).contains("from 1 to 2000"));
    }
    assert!(parse(b"B 2000 1\nE").is_ok());
}

#[test]
fn a_file_that_is_not_one_whole_board_is_refused() {
    assert!(complaint("").contains("no `B width height` line"));
    assert!(complaint("P 1 1\nE").contains("line 1: `B width height` must come first"));
    assert!(complaint("B 4 3\nP 1 1\n").contains("cut short"));
    assert!(complaint("B 4 3\nE\nP 1 1").contains("line 3: there is more after"));
    assert!(complaint(b"B\0 \x004\0").contains("not text"));
}

#[test]
fn a_missing_file_is_named() {
    let error = read(Path::new("no-such-board.txt")).unwrap_err();
    assert!(format!("{error:#}").starts_with("no-such-board.txt: "));
}
