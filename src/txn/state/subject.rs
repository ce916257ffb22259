//! What errors and traces call a variable, a mailbox or a barrier.

use std::fmt;

use crate::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) enum Name {
    /// No name was given, so the type of the contents stands in.
    OfType(&'static str),
    Static(&'static str),
    Shared(Arc<str>),
}

/// The thing that a block waits for, or lost a conflict over.
#[derive(Clone, Debug, Default)]
pub(crate) enum Subject {
    Variable(Name),
    Mailbox(Name),
    Barrier,
    #[default]
    Partner,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (noun, name) = match self {
            Self::Variable(name) => ("variable", name),
            Self::Mailbox(name) => ("mailbox", name),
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
