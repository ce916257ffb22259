//! `#[cfg]` and `#[cfg_attr]` inside the `impl`, which the compiler hands over unevaluated.
//!
//! A macro cannot evaluate a predicate. So it writes the `impl` out for both answers, each behind
//! its own `#[cfg]` and under the attribute again. The compiler expands only the one that applies,
//! which makes the work linear in the number of predicates.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::{Attribute, FnArg, GenericParam, ImplItem, ItemImpl, Meta, Token};

use crate::method;

/// The `impl` for both answers to its first predicate, or `None` if it has none left.
pub(crate) fn split(options: &TokenStream, item: &ItemImpl) -> Option<TokenStream> {
    let (mut when_true, mut predicate) = (item.clone(), None);
    Assumption { predicate: &mut predicate, holds: true }.apply(&mut when_true);
    predicate.as_ref()?;
    let mut when_false = item.clone();
    Assumption { predicate: &mut predicate, holds: false }.apply(&mut when_false);
    Some(quote! {
        #[cfg(#predicate)]
        #[::transactors::transactor(#options)]
        #when_true

        #[cfg(not(#predicate))]
        #[::transactors::transactor(#options)]
        #when_false
    })
}

struct Assumption<'a> {
    /// The first that it meets, unless one is given.
    predicate: &'a mut Option<TokenStream>,
    holds: bool,
}

impl Assumption<'_> {
    fn apply(&mut self, item: &mut ItemImpl) {
        self.retain(&mut item.generics.params, generic_attributes);
        item.items.retain_mut(|item| {
            let ImplItem::Fn(function) = item else {
                return true;
            };
            self.expand(&mut function.attrs);
            self.retain(&mut function.sig.generics.params, generic_attributes);
            self.retain(&mut function.sig.inputs, |input| match input {
                FnArg::Receiver(receiver) => &mut receiver.attrs,
                FnArg::Typed(typed) => &mut typed.attrs,
            });
            // A method's own `#[cfg]` is copied to what is made of it. That will not do for one
            // with a reserved name, which displaces a method of the handle.
            !method::is_reserved(&function.sig.ident) || self.keeps(&mut function.attrs)
        });
    }

    fn retain<T>(
        &mut self,
        list: &mut Punctuated<T, Token![,]>,
        attributes: fn(&mut T) -> &mut Vec<Attribute>,
    ) {
        let kept = std::mem::take(list).into_iter().filter_map(|mut element| {
            self.expand(attributes(&mut element));
            self.keeps(attributes(&mut element)).then_some(element)
        });
        *list = kept.collect();
    }

    /// Takes out each `#[cfg]` of the predicate, and returns whether their subject stays.
    fn keeps(&mut self, attributes: &mut Vec<Attribute>) -> bool {
        let before = attributes.len();
        attributes.retain(|attribute| self.matching(attribute, "cfg").is_none());
        self.holds || attributes.len() == before
    }

    /// Replaces each `#[cfg_attr]` of the predicate with what it stands for.
    fn expand(&mut self, attributes: &mut Vec<Attribute>) {
        for attribute in std::mem::take(attributes) {
            match self.matching(&attribute, "cfg_attr") {
                Some(metas) if self.holds => attributes
                    .extend(metas.into_iter().map(|meta| Attribute { meta, ..attribute.clone() })),
                Some(_) => {}
                None => attributes.push(attribute),
            }
        }
    }

    /// What follows the predicate, if the attribute is a well-formed `name` that tests it.
    fn matching(&mut self, attribute: &Attribute, name: &str) -> Option<Vec<Meta>> {
        let list = attribute.meta.require_list().ok().filter(|list| list.path.is_ident(name))?;
        let mut tokens = list.tokens.clone().into_iter();
        let is_comma = |token: &_| matches!(token, TokenTree::Punct(p) if p.as_char() == ',');
        let tested: TokenStream = tokens.by_ref().take_while(|token| !is_comma(token)).collect();
        let rest = Punctuated::<Meta, Token![,]>::parse_terminated.parse2(tokens.collect()).ok()?;
        if tested.is_empty() || name == "cfg" && !rest.is_empty() {
            return None;
        }
        let predicate = self.predicate.get_or_insert_with(|| tested.clone());
        (predicate.to_string() == tested.to_string()).then(|| rest.into_iter().collect())
    }
}

fn generic_attributes(parameter: &mut GenericParam) -> &mut Vec<Attribute> {
    match parameter {
        GenericParam::Lifetime(parameter) => &mut parameter.attrs,
        GenericParam::Type(parameter) => &mut parameter.attrs,
        GenericParam::Const(parameter) => &mut parameter.attrs,
    }
}
