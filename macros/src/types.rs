//! What can be told from the spelling of a type.

use proc_macro2::{Group, Ident, Punct, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::visit::{self, Visit};
use syn::{
    GenericArgument, Lifetime, ParenthesizedGenericArguments, PathArguments, PathSegment, Type,
    TypeFnPtr, TypeImplTrait, TypeReference,
};

/// Looks through parentheses, and the invisible ones that `macro_rules!` adds.
pub(crate) fn peel(ty: &Type) -> &Type {
    match ty {
        Type::Group(inner) => peel(&inner.elem),
        Type::Paren(inner) => peel(&inner.elem),
        _ => ty,
    }
}

pub(crate) fn last_segment(ty: &Type) -> Option<&PathSegment> {
    match peel(ty) {
        Type::Path(ty) => ty.path.segments.last(),
        _ => None,
    }
}

pub(crate) fn is_result(ty: &Type, aliases: &[Ident]) -> bool {
    last_segment(ty).is_some_and(|last| last.ident == "Result" || aliases.contains(&last.ident))
}

/// Whether it is one of the pointers to `Self` that a receiver may be. `Self` is also called `state`.
pub(crate) fn is_pointer(ty: &Type, state: &Ident) -> bool {
    let is_smart = |name: &Ident| ["Arc", "Box", "Pin", "Rc"].iter().any(|smart| name == smart);
    matches!(peel(ty), Type::Reference(_))
        || last_segment(ty).is_some_and(|last| last.ident != *state && is_smart(&last.ident))
}

/// Whether a reference with this lifetime may be as short as a call.
pub(crate) fn is_elided(lifetime: Option<&Lifetime>) -> bool {
    lifetime.is_none_or(|lifetime| lifetime.ident == "_")
}

/// Whether it is a reference to `Context<Self>`, where `Self` is also called `state`.
pub(crate) fn is_context(ty: &Type, state: &Ident) -> bool {
    let Type::Reference(reference) = peel(ty) else {
        return false;
    };
    let segment = last_segment(&reference.elem).filter(|segment| segment.ident == "Context");
    let Some(PathArguments::AngleBracketed(arguments)) = segment.map(|s| &s.arguments) else {
        return false;
    };
    let Some(GenericArgument::Type(of)) = arguments.args.first() else {
        return false;
    };
    last_segment(of).is_some_and(|of| of.ident == "Self" || of.ident == *state)
}

/// The first part of a type, of each kind that a method may be unable to take or return.
#[derive(Default)]
pub(crate) struct Parts<'a> {
    pub(crate) borrowed: Option<&'a dyn ToTokens>,
    pub(crate) mutable: Option<&'a dyn ToTokens>,
    pub(crate) anonymous: Option<&'a dyn ToTokens>,
}

impl<'a> Parts<'a> {
    pub(crate) fn of(ty: &'a Type) -> Self {
        let mut parts = Self::default();
        parts.visit_type(ty);
        parts
    }
}

impl<'a> Visit<'a> for Parts<'a> {
    fn visit_type_reference(&mut self, reference: &'a TypeReference) {
        if reference.mutability.is_some() {
            self.mutable.get_or_insert(reference);
        }
        if reference.lifetime.is_none() {
            self.borrowed.get_or_insert(reference);
        }
        visit::visit_type_reference(self, reference);
    }

    fn visit_lifetime(&mut self, lifetime: &'a Lifetime) {
        // Any other is `'static`, or bound by a `for<..>`: a method that declares one is refused.
        if lifetime.ident == "_" {
            self.borrowed.get_or_insert(lifetime);
        }
    }

    fn visit_type_impl_trait(&mut self, ty: &'a TypeImplTrait) {
        self.anonymous.get_or_insert(ty);
    }

    // What a function borrows, the value that holds the function does not.
    fn visit_type_fn_ptr(&mut self, _: &'a TypeFnPtr) {}

    fn visit_parenthesized_generic_arguments(&mut self, _: &'a ParenthesizedGenericArguments) {}
}

/// Spells out `Self` as `state`, for use in the `impl` of another type.
pub(crate) fn without_self(tokens: TokenStream, state: &Type) -> TokenStream {
    let mut spelled = TokenStream::new();
    let mut tokens = tokens.into_iter().peekable();
    while let Some(token) = tokens.next() {
        spelled.extend(match token {
            TokenTree::Ident(ident) if ident == "Self" => match tokens.peek() {
                Some(TokenTree::Punct(next)) if is_path_separator(next) => quote!(<#state>),
                _ => quote!(#state),
            },
            TokenTree::Group(group) => {
                let mut inner = Group::new(group.delimiter(), without_self(group.stream(), state));
                inner.set_span(group.span());
                inner.into_token_stream()
            }
            other => other.into_token_stream(),
        });
    }
    spelled
}

/// Whether it begins `::`, unlike the colon of `Self: Sized`.
fn is_path_separator(punct: &Punct) -> bool {
    punct.as_char() == ':' && punct.spacing() == Spacing::Joint
}
