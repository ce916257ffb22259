//! Reading one method of the `impl`, and finding what is wrong with it.

use proc_macro2::Span;
use quote::{ToTokens, format_ident};
use syn::ext::IdentExt;
use syn::{
    Attribute, Error, FnArg, Ident, ImplItemFn, Pat, Receiver, ReceiverKind, ReturnType, Safety,
    Signature, Type, Visibility,
};

use crate::types::{self, Parts};

const RESERVED: [&str; 4] = ["new", "key", "mail", "timer"];

/// A method that the handle, or its mail, is to have.
pub(crate) struct Method<'a> {
    pub(crate) item: &'a ImplItemFn,
    pub(crate) is_mail: bool,
    pub(crate) writes: bool,
    pub(crate) takes_context: bool,
    /// Those that the caller gives.
    pub(crate) arguments: Vec<(Ident, &'a Type)>,
    pub(crate) mistake: Option<Error>,
}

pub(crate) fn is_mail(attribute: &Attribute) -> bool {
    attribute.path().is_ident("mail")
}

impl<'a> Method<'a> {
    /// `None` for one that is left alone.
    pub(crate) fn read(item: &'a ImplItemFn, state: &Ident) -> Option<Self> {
        let (is_mail, receiver) = (item.attrs.iter().any(is_mail), item.sig.receiver());
        if !is_mail && (receiver.is_none() || matches!(item.vis, Visibility::Inherited)) {
            return None;
        }
        let typed = item.sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let mut typed = typed.peekable();
        let takes_context = typed.next_if(|first| types::is_context(&first.ty, state)).is_some();
        let arguments = typed.enumerate().map(|(at, typed)| (name(at, &typed.pat), &*typed.ty));
        let mut method = Self {
            item,
            is_mail,
            writes: receiver.and_then(is_mutable).unwrap_or_default(),
            takes_context,
            arguments: arguments.collect(),
            mistake: None,
        };
        method.mistake = method.check(state).err();
        Some(method)
    }

    /// Whether it can be called. A private one can only be sent as mail.
    pub(crate) fn is_call(&self) -> bool {
        !matches!(self.item.vis, Visibility::Inherited)
    }

    fn is_reserved(&self) -> bool {
        RESERVED.iter().any(|reserved| self.is_named(reserved))
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.item.sig.ident.unraw() == name
    }

    pub(crate) fn output(&self) -> Option<&'a Type> {
        match &self.item.sig.output {
            ReturnType::Type(_, ty) => Some(ty),
            ReturnType::Default => None,
        }
    }

    fn check(&self, state: &Ident) -> syn::Result<()> {
        let Signature { ident: name, generics, safety, .. } = &self.item.sig;
        let refuse = |part: Option<&dyn ToTokens>, why: &str| match part {
            Some(part) => Err(Error::new_spanned(part, format!("`{name}` {why}"))),
            None => Ok(()),
        };
        for attribute in self.item.attrs.iter().filter(|attribute| is_mail(attribute)) {
            let has_options = attribute.meta.require_path_only().is_err();
            refuse(
                has_options.then_some(attribute),
                "has options for `#[mail]`, which takes none",
            )?;
        }
        let receiver = self.item.sig.receiver();
        refuse(receiver.is_none().then_some(name), "needs `&self` or `&mut self` to be `#[mail]`")?;
        refuse(
            receiver.filter(|receiver| is_mutable(receiver).is_none()).map(|r| r as _),
            "must take `&self` or `&mut self`, since the transactor keeps its state",
        )?;
        refuse(
            self.is_reserved().then_some(name),
            "is a name that the handle keeps for itself. Rename the method",
        )?;
        let generic = "cannot be generic. Name the types, or make it a private helper";
        refuse((!generics.params.is_empty()).then_some(generics), generic)?;
        let is_unsafe = matches!(safety, Safety::Unsafe(_));
        refuse(is_unsafe.then_some(safety), "cannot be `unsafe`. Make it a private helper")?;
        for (_, ty) in &self.arguments {
            let parts = Parts::of(ty);
            refuse(parts.anonymous, generic)?;
            refuse(
                types::is_context(ty, state).then_some(ty),
                "must take its `&Context<Self>` once, straight after `self`",
            )?;
            refuse(
                parts.mutable,
                "cannot take a `&mut` argument, which a rollback could not restore. \
                 Return the new value instead",
            )?;
            refuse(
                parts.borrowed.filter(|_| self.is_mail),
                "is `#[mail]` and runs later, so it cannot borrow an argument. Take an owned value",
            )?;
        }
        let output = self.output().map(Parts::of).unwrap_or_default();
        refuse(output.anonymous, "cannot return `impl Trait`. Name the type, or make it `async`")?;
        refuse(
            output.borrowed,
            "cannot return a borrow, which would outlive the call. Return an owned value",
        )
    }
}

/// `None` unless it is `&self` or `&mut self`.
fn is_mutable(receiver: &Receiver) -> Option<bool> {
    match &receiver.kind {
        ReceiverKind::Reference(_, _, mutability) => Some(mutability.is_some()),
        ReceiverKind::Typed(_, ty) => match types::peel(ty) {
            Type::Reference(reference) => Some(reference.mutability.is_some()),
            _ => None,
        },
        _ => None,
    }
}

fn name(at: usize, pattern: &Pat) -> Ident {
    match pattern {
        Pat::Ident(binding) => binding.ident.clone(),
        _ => format_ident!("argument_{at}", span = Span::mixed_site()),
    }
}
