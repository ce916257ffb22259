//! What a batch tells other processes, as JSON: an array of arrays of text, each led by its kind.

use std::borrow::Cow;

use super::super::{Batch, Notice, RowId};
use crate::change::{Address, Id, Time};

pub(super) const EVERYTHING: &str = r#"[["*"]]"#;
/// Past this, the others are better off forgetting all that they have cached.
const MOST_NOTICES: usize = 50_000;

pub(super) fn encode(batch: &Batch) -> String {
    let changed = batch.changed().chain(batch.arrivals().filter(|n| !matches!(n, Notice::Mail(_))));
    let notices: Vec<_> =
        changed.chain((!batch.sent.is_empty()).then_some(Notice::Mail(None))).collect();
    if notices.len() > MOST_NOTICES {
        return EVERYTHING.into();
    }
    let words: Vec<_> = notices.iter().map(words).collect();
    serde_json::to_string(&words).unwrap_or_else(|_| EVERYTHING.into())
}

fn words(notice: &Notice) -> Vec<Cow<'_, str>> {
    let words: &[&str] = match notice {
        Notice::Changed(RowId::State(of)) => &["s", &of.kind, &of.key],
        Notice::Changed(RowId::Post(of)) => &["p", &of.kind, &of.key],
        Notice::Changed(RowId::Timer(of, name)) => &["t", &of.kind, &of.key, name],
        Notice::Changed(RowId::Result(id)) => &["r", id],
        Notice::Changed(RowId::Dead(id)) => return vec!["d".into(), id.0.to_string().into()],
        Notice::Timer(due) => return vec!["due".into(), due.0.to_string().into()],
        Notice::Mail(_) => &["mail"],
        Notice::Items => &["items"],
        Notice::Everything => &["*"],
    };
    words.iter().copied().map(Cow::Borrowed).collect()
}

/// What it does not understand may mean anything.
pub(super) fn decode(json: &str) -> Vec<Notice> {
    let Ok(all) = serde_json::from_str::<Vec<Vec<String>>>(json) else {
        return vec![Notice::Everything];
    };
    all.iter().map(|words| notice(words).unwrap_or(Notice::Everything)).collect()
}

fn notice(words: &[String]) -> Option<Notice> {
    let address = |kind: &str, key: &str| Address { kind: kind.into(), key: key.into() };
    let (first, rest) = words.split_first()?;
    Some(match (first.as_str(), rest) {
        ("s", [kind, key]) => Notice::Changed(RowId::State(address(kind, key))),
        ("p", [kind, key]) => Notice::Changed(RowId::Post(address(kind, key))),
        ("t", [kind, key, name]) => {
            Notice::Changed(RowId::Timer(address(kind, key), name[..].into()))
        }
        ("r", [id]) => Notice::Changed(RowId::Result(id[..].into())),
        ("d", [id]) => Notice::Changed(RowId::Dead(Id(id.parse().ok()?))),
        ("due", [due]) => Notice::Timer(Time(due.parse().ok()?)),
        ("mail", []) => Notice::Mail(None),
        ("items", []) => Notice::Items,
        _ => return None,
    })
}
