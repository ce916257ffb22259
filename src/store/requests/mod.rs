//! Changes that an operator asks for, and that a service applies.
//!
//! Only a service knows the types, and on SQLite only it may write what it caches. So an operator adds
//! a row. The block that applies it reads and deletes that row and leaves a note, so it happens once.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`request`] | a request, and its row |
//! | [`edit`] | checking and applying one that is about a transactor |
//! | [`service`] | the task that finds and answers them |

mod edit;
mod request;
mod service;

pub(super) use edit::EditableType;
pub(super) use request::{Action, Edit, Letters};
pub(super) use service::Requests;
