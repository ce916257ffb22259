//! A request, and its row.

use crate::backend::format::REQUESTS;
use crate::store::address::Address;
use crate::store::core::Time;
use crate::store::mail::Call;
use crate::table::{Row, Text, Write, values};

pub(super) struct Request {
    /// From the sequence that dead letters have their ids from.
    pub(super) id: i64,
    /// The subject of the note that answers it.
    pub(super) token: Text,
    pub(super) time: Time,
    /// `None` if only a later release knows it.
    pub(super) action: Option<Action>,
}

pub(in crate::store) enum Action {
    /// For a service that has the transactor's type.
    Edit(Address, Edit),
    /// Such a service only has to answer.
    Probe(Text),
    Resend(Letters),
    Discard(Letters),
}

pub(in crate::store) enum Edit {
    /// Without a version, the state is of the service's own.
    Put {
        version: Option<u32>,
        state: Text,
    },
    Remove,
    Send(Call),
    Cancel {
        timer: Text,
    },
}

/// The ids of some dead letters. `None` stands for all that are older than the request.
pub(in crate::store) type Letters = Option<Vec<u64>>;

impl Request {
    /// A stub's has no JSON.
    pub(super) fn read(row: &Row) -> Self {
        let mut fields = row.fields();
        let (id, token, time) = (fields.integer(), fields.text(), Time(fields.integer()));
        let (to, action, name) = (Address::read(&mut fields), fields.text(), fields.text());
        let version = fields.optional_integer().and_then(|version| version.try_into().ok());
        let json = fields.text();
        let letters = || {
            if json.is_empty() { Some(Some(Vec::new())) } else { serde_json::from_str(&json).ok() }
        };
        let action = match &*action {
            "put" => Some(Action::Edit(to, Edit::Put { version, state: json })),
            "remove" => Some(Action::Edit(to, Edit::Remove)),
            "send" => Some(Action::Edit(to, Edit::Send(Call { method: name, arguments: json }))),
            "cancel" => Some(Action::Edit(to, Edit::Cancel { timer: name })),
            "probe" => Some(Action::Probe(to.type_name)),
            "resend" => letters().map(Action::Resend),
            "discard" => letters().map(Action::Discard),
            _ => None,
        };
        Self { id, token, time, action }
    }
}

impl Action {
    pub(in crate::store) fn append(&self, token: &Text, time: Time) -> Write {
        let json = |letters: &Letters| Some(serde_json::json!(letters).to_string().into());
        let (action, name, version, json): (_, _, _, Option<Text>) = match self {
            Self::Edit(_, Edit::Put { version, state }) => {
                ("put", None, *version, Some(state.clone()))
            }
            Self::Edit(_, Edit::Remove) => ("remove", None, None, None),
            Self::Edit(_, Edit::Send(call)) => {
                ("send", Some(&call.method), None, Some(call.arguments.clone()))
            }
            Self::Edit(_, Edit::Cancel { timer }) => ("cancel", Some(timer), None, None),
            Self::Probe(_) => ("probe", None, None, None),
            Self::Resend(letters) => ("resend", None, None, json(letters)),
            Self::Discard(letters) => ("discard", None, None, json(letters)),
        };
        let (type_name, key) = match self {
            Self::Edit(to, _) => (to.type_name.clone(), Some(to.key.clone())),
            Self::Probe(type_name) => (type_name.clone(), None),
            Self::Resend(_) | Self::Discard(_) => (Text::default(), Some(Text::default())),
        };
        let (action, version) = (Text::from(action), version.map(i64::from));
        Write::Append(
            &REQUESTS,
            values![0, token, time, type_name, key, action, name, version, json].into(),
        )
    }
}
