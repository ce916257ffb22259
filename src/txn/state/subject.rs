//! What errors and traces call a variable, a mailbox or a barrier.

use std::fmt;

use crate::util::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum Name {
    /// No name was given, so the type of the contents stands in.
    OfType(&'static str),
    Static(&'static str),
    Shared(Arc<str>),
}

impl Name {
    /// The name of `T`, without its path and parameters.
    pub(crate) fn short<T>() -> Self {
        let full = std::any::type_name::<T>();
        let path = full.split_once('<').map_or(full, |(path, _)| path);
        Self::Static(path.rsplit_once("::").map_or(path, |(_, name)| name))
    }
}

/// The thing that a block waits for, or lost a conflict over.
#[derive(Clone, Debug, Default)]
pub(crate) enum Subject {
    Variable(Name),
    /// The variable that holds the state of a transactor with methods, by the name of its type.
    Transactor(Name),
    Mailbox(Name),
    Barrier,
    /// A row of a store that another process has changed, if it is known which.
    StaleRow(Option<Name>),
    #[default]
    Partner,
}

impl Subject {
    /// For the variable of a row that has been invalidated.
    pub(crate) fn into_stale(self) -> Self {
        Self::StaleRow(match self {
            Self::Variable(name) | Self::Transactor(name) => Some(name),
            _ => None,
        })
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (noun, name) = match self {
            Self::Variable(name) => ("variable", name),
            Self::Transactor(name) => ("transactor", name),
            Self::Mailbox(name) => ("mailbox", name),
            Self::StaleRow(Some(name)) => ("stored row", name),
            Self::StaleRow(None) => return f.write_str("a stored row"),
            Self::Barrier => return f.write_str("a barrier"),
            Self::Partner => return f.write_str("another block"),
        };
        match name {
            Name::OfType(contents) => write!(f, "an unnamed {noun} of `{contents}`"),
            Name::Static(name) => write!(f, "{noun} `{name}`"),
            Name::Shared(name) => write!(f, "{noun} `{name}`"),
        }
    }
}
