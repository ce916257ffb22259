//! Reading one method of the `impl`, and finding what is wrong with it.

use proc_macro2::Span;
use quote::{ToTokens, format_ident};
use syn::ext::IdentExt;
use syn::{
    Attribute, Error, FnArg, Ident, ImplItemFn, Pat, PatType, Receiver, ReceiverKind, ReturnType,
    Safety, Signature, Type, Visibility,
};

use crate::attributes;
use crate::types::{self, Parts};

const RESERVED: [&str; 4] = ["new", "key", "mail", "timer"];

/// A method that the handle, or its mail, is to have.
pub(crate) struct Method<'a> {
    pub(crate) item: &'a ImplItemFn,
    pub(crate) is_mail: bool,
    pub(crate) writes: bool,
    pub(crate) is_fallible: bool,
    /// The type of its `&Context<Self>`, if it takes one.
    pub(crate) context: Option<&'a Type>,
    /// Those that the caller gives.
    pub(crate) arguments: Vec<Argument<'a>>,
    pub(crate) mistake: Option<Error>,
}

pub(crate) struct Argument<'a> {
    /// What the handle calls it.
    pub(crate) name: Ident,
    /// What stored mail calls it.
    pub(crate) key: String,
    /// What generated code binds it to. The user's name will not do, as it may be a unit struct's.
    pub(crate) variable: Ident,
    pub(crate) ty: &'a Type,
    pub(crate) attributes: &'a [Attribute],
}

pub(crate) fn is_reserved(name: &Ident) -> bool {
    RESERVED.iter().any(|reserved| name.unraw() == reserved)
}

pub(crate) fn is_mail(attribute: &Attribute) -> bool {
    attribute.path().is_ident("mail")
}

impl<'a> Method<'a> {
    /// `None` for one that is left alone.
    pub(crate) fn read(item: &'a ImplItemFn, state: &Ident, results: &[Ident]) -> Option<Self> {
        let (is_mail, receiver) = (item.attrs.iter().any(is_mail), item.sig.receiver());
        if !is_mail && (receiver.is_none() || matches!(item.vis, Visibility::Inherited)) {
            return None;
        }
        let typed = item.sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let mut typed = typed.peekable();
        let context = typed.next_if(|first| types::is_context(&first.ty, state));
        let mut method = Self {
            item,
            is_mail,
            writes: receiver.and_then(|receiver| is_mutable(receiver, state)).unwrap_or_default(),
            is_fallible: false,
            context: context.map(|context| &*context.ty),
            arguments: arguments(&typed.collect::<Vec<_>>()),
            mistake: None,
        };
        method.is_fallible = method.output().is_some_and(|ty| types::is_result(ty, results));
        method.mistake = method.check(state).err();
        Some(method)
    }

    /// Whether it can be called. A private one can only be sent as mail.
    pub(crate) fn is_call(&self) -> bool {
        !matches!(self.item.vis, Visibility::Inherited)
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

    /// Whether it returns `!`.
    pub(crate) fn diverges(&self) -> bool {
        self.output().is_some_and(|ty| matches!(types::peel(ty), Type::Never(_)))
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
        let generic = "cannot be generic. Name the types, or make it a private helper";
        refuse((!generics.params.is_empty()).then_some(generics), generic)?;
        refuse(
            receiver.filter(|receiver| is_mutable(receiver, state).is_none()).map(|r| r as _),
            "must take `&self` or `&mut self`, since the transactor keeps its state",
        )?;
        refuse(
            is_reserved(name).then_some(name),
            "is a name that the handle keeps for itself. Rename the method",
        )?;
        let is_unsafe = matches!(safety, Safety::Unsafe(_));
        refuse(is_unsafe.then_some(safety), "cannot be `unsafe`. Make it a private helper")?;
        refuse(
            attributes::find(&self.item.attrs, "target_feature").map(|attribute| attribute as _),
            "cannot have a `#[target_feature]`, which makes a call unsafe. Make it a private helper",
        )?;
        refuse(
            self.context.filter(|ty| is_mutable_borrow(ty) != Some(false)).map(|ty| ty as _),
            "must take its context as a plain `&Context<Self>`",
        )?;
        for Argument { ty, .. } in &self.arguments {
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
        refuse(
            self.output().filter(|_| self.diverges()).map(|ty| ty as _),
            "cannot return `!`, which a `Result` cannot hold. Return `Infallible`",
        )?;
        let output = self.output().map(Parts::of).unwrap_or_default();
        refuse(output.anonymous, "cannot return `impl Trait`. Name the type, or make it `async`")?;
        refuse(
            output.borrowed,
            "cannot return a borrow, which would outlive the call. Return an owned value",
        )
    }
}

/// `None` unless it is `&self` or `&mut self`, in any spelling.
pub(crate) fn is_mutable(receiver: &Receiver, state: &Ident) -> Option<bool> {
    match &receiver.kind {
        ReceiverKind::Reference(_, lifetime, mutability) => {
            types::is_elided(lifetime.as_ref()).then_some(mutability.is_some())
        }
        ReceiverKind::Typed(_, ty) => match types::peel(ty) {
            Type::Reference(reference) if types::is_pointer(&reference.elem, state) => None,
            _ => is_mutable_borrow(ty),
        },
        _ => None,
    }
}

/// `None` unless it is a reference that may end with the call.
fn is_mutable_borrow(ty: &Type) -> Option<bool> {
    let Type::Reference(reference) = types::peel(ty) else {
        return None;
    };
    types::is_elided(reference.lifetime.as_ref()).then_some(reference.mutability.is_some())
}

fn arguments<'a>(inputs: &[&'a PatType]) -> Vec<Argument<'a>> {
    let given = |input: &PatType| match &*input.pat {
        Pat::Ident(binding) => Some(binding.ident.clone()),
        _ => None,
    };
    let mut arguments: Vec<Argument<'a>> = Vec::new();
    for (at, input) in inputs.iter().enumerate() {
        let variable = format_ident!("argument_{at}", span = Span::mixed_site());
        let name = given(input).unwrap_or_else(|| variable.clone());
        // Hygiene tells apart names that are spelled alike, and JSON does not.
        let mut key = name.unraw().to_string();
        while arguments.iter().any(|earlier| earlier.key == key) {
            key.push('_');
        }
        arguments.push(Argument { name, key, variable, ty: &input.ty, attributes: &input.attrs });
    }
    arguments
}
