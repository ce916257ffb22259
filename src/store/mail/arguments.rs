//! The arguments of a letter: a JSON object with one member for each, under its name.

use std::fmt::Write;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::store::call::Unloaded;
use crate::store::codec::{self, MOST_VALUE_BYTES, TOO_LARGE};
use crate::store::front::OpenStore;
use crate::store::handle::StoredHandle;
use crate::store::stored::{Opened, Unopened};
use crate::table::{Fields, Text};
use crate::txn::{Method, context};
use crate::{Error, Result, Storable};

/// A method, with its arguments.
#[derive(Clone)]
pub(in crate::store) struct Call {
    pub(in crate::store) method: Text,
    pub(in crate::store) arguments: Text,
}

impl Call {
    /// From the columns `method` and `arguments`.
    pub(super) fn read(fields: &mut Fields<'_>) -> Self {
        Self { method: fields.text(), arguments: fields.text() }
    }
}

/// A letter that is being written.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Writing<'a> {
    store: &'a Arc<OpenStore>,
    method: &'static str,
    members: Result<String>,
}

impl<'a> Writing<'a> {
    pub(super) fn new(store: &'a Arc<OpenStore>, method: &'static str) -> Self {
        Self { store, method, members: Ok(String::new()) }
    }

    /// `name` is an identifier, so it needs no escaping.
    #[must_use]
    pub fn with<A: Serialize + DeserializeOwned>(self, name: &str, argument: A) -> Self {
        let Self { store, method, members } = self;
        let members = members.and_then(|mut members| {
            let json =
                codec::encode(store, &argument, format_args!("`{name}` for `{method}`"))?.json;
            let _ = write!(members, ",\"{name}\":{json}");
            Ok(members)
        });
        Self { store, method, members }
    }

    pub(super) fn finish(self) -> Result<Call> {
        let (members, method) = (self.members?, self.method);
        if members.len() >= MOST_VALUE_BYTES {
            return Err(Error::misuse(format_args!(
                "cannot store mail for `{method}`: {TOO_LARGE}"
            )));
        }
        let arguments = format!("{{{}}}", members.trim_start_matches(',')).into();
        Ok(Call { method: method.into(), arguments })
    }
}

impl Opened {
    pub(super) fn call(&self) -> BoxFuture<'static, Result<()>> {
        self.0()
    }
}

/// A stored type whose mail this process handles.
#[derive(Clone)]
pub(in crate::store) struct RecipientType {
    pub(super) name: Text,
    /// Decodes a letter to the transactor of this key.
    pub(in crate::store) open: fn(&Arc<OpenStore>, &Text, &Call) -> Result<Opened>,
}

impl RecipientType {
    pub(in crate::store) fn of<T: Storable>() -> Self {
        Self { name: T::__NAME.into(), open: open::<T> }
    }
}

fn open<T: Storable>(store: &Arc<OpenStore>, key: &Text, call: &Call) -> Result<Opened> {
    let arguments = serde_json::from_str(&call.arguments).map_err(Error::abort)?;
    let letter =
        Unopened { to: StoredHandle::inner(store, key.clone()), method: &call.method, arguments };
    let open = AssertUnwindSafe(|| codec::within(store, || T::__open(letter)));
    panic::catch_unwind(open).unwrap_or_else(|panic| Err(Error::panicked(&*panic)))
}

impl<'a, T: Storable> Unopened<'a, T> {
    /// The name of its method.
    pub fn method(&self) -> &'a str {
        self.method
    }

    /// An `Option` may be missing, so that one can be added to a method that has mail waiting.
    pub fn take<A: DeserializeOwned>(&mut self, name: &str) -> Result<A> {
        let json = self.arguments.remove(name).map_or("null", RawValue::get);
        serde_json::from_str(json).map_err(|why| Error::abort(format!("argument `{name}`: {why}")))
    }

    /// For a method that this program does not have.
    pub fn refuse(self) -> Result<Opened> {
        Err(Error::abort("there is no such `#[mail]` method"))
    }

    /// `arguments` are all that have been taken.
    pub fn open<A, B, G>(
        self,
        method: &'static Method,
        arguments: A,
        copy: fn(&A) -> A,
        body: B,
    ) -> Result<Opened>
    where
        A: Send + 'static,
        B: FnOnce(Unloaded<T>, A) -> G + Copy + Send + Sync + 'static,
        G: Future<Output = Result<()>> + Send + 'static,
    {
        if let Some(name) = self.arguments.keys().next() {
            return Err(Error::abort(format!("the method has no argument {name:?}")));
        }
        // Lets it be shared although the arguments need not be `Sync`.
        let (to, arguments) = (self.to, Mutex::new(arguments));
        Ok(Opened(Box::new(move || {
            context::with(|log| log.map(|log| log.set_name(method.name)));
            to.call(method, copy(&arguments.lock()), copy, body).boxed()
        })))
    }
}
