//! Which of the user's attributes the generated code takes over.
//!
//! The rest, such as `#[inline]` or another crate's, act on a body and stay with it.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Meta};

/// Those that say whether code exists and how it is linted.
pub(crate) fn for_code<'a>(attributes: impl IntoIterator<Item = &'a Attribute>) -> TokenStream {
    let copies = attributes.into_iter().filter_map(|attribute| match &attribute.meta {
        Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("allow") => {
            Some(quote!(#[#list]))
        }
        // The lint may fire on the user's code alone, and the copy would be unfulfilled.
        Meta::List(list) if list.path.is_ident("expect") => {
            let lints = &list.tokens;
            Some(quote!(#[allow(#lints)]))
        }
        _ => None,
    });
    copies.collect()
}

/// Those that speak to a caller. An inner one, such as `//!`, becomes an outer one.
pub(crate) fn for_callers<'a>(attributes: impl IntoIterator<Item = &'a Attribute>) -> TokenStream {
    let metas = attributes.into_iter().map(|attribute| &attribute.meta);
    let kept =
        metas.filter(|meta| meta.path().is_ident("doc") || meta.path().is_ident("deprecated"));
    quote!(#(#[#kept])*)
}

pub(crate) fn find<'a>(attributes: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    attributes.iter().find(|attribute| attribute.path().is_ident(name))
}
