//! A method with `#[index]`: what is wrong with it, and what it becomes.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{
    Attribute, Error, GenericArgument, ImplItemFn, LitInt, Meta, PathArguments, PathSegment,
    ReturnType, Safety, Signature, Type, TypeParamBound,
};

use crate::call::{generated_at, local};
use crate::expand::State;
use crate::types::{self, Parts};
use crate::{attributes, method};

pub(crate) struct Index<'a> {
    item: &'a ImplItemFn,
    is_unique: bool,
    is_many: bool,
    version: u32,
    mistake: Option<Error>,
}

pub(crate) fn is_index(attribute: &Attribute) -> bool {
    attribute.path().is_ident("index")
}

impl<'a> Index<'a> {
    /// `None` for a function without the attribute.
    pub(crate) fn read(item: &'a ImplItemFn, state: &State<'_>) -> Option<Self> {
        let attribute = attributes::find(&item.attrs, "index")?;
        let mut index = Self { item, is_unique: false, is_many: false, version: 1, mistake: None };
        index.mistake = index.read_options(attribute).and_then(|()| index.check(state)).err();
        Some(index)
    }

    fn read_options(&mut self, attribute: &Attribute) -> syn::Result<()> {
        if matches!(attribute.meta, Meta::Path(_)) {
            return Ok(());
        }
        let mut has_version = false;
        attribute.parse_nested_meta(|option| {
            let is_given = match option.path.get_ident().map(ToString::to_string).as_deref() {
                Some("unique") => &mut self.is_unique,
                Some("many") => &mut self.is_many,
                Some("version") => {
                    let number: LitInt = option.value()?.parse()?;
                    self.version = number.base10_parse()?;
                    if self.version == 0 {
                        return Err(Error::new_spanned(number, "versions start at 1"));
                    }
                    &mut has_version
                }
                _ => return Err(option.error("the options are `unique`, `many` and `version`")),
            };
            match std::mem::replace(is_given, true) {
                true => Err(option.error("this option is given twice")),
                false => Ok(()),
            }
        })
    }

    fn check(&self, state: &State<'_>) -> syn::Result<()> {
        let ImplItemFn { attrs, sig, .. } = self.item;
        let Signature { ident: name, generics, safety, asyncness, inputs, .. } = sig;
        let refuse = |part: Option<&dyn ToTokens>, why: &str| match part {
            Some(part) => Err(Error::new_spanned(part, format!("`{name}` is an index, {why}"))),
            None => Ok(()),
        };
        refuse(
            (!state.is_stored).then_some(name),
            "which only a `#[transactor(stored = \"name\")]` can have",
        )?;
        let mut others = attrs.iter().filter(|other| is_index(other) || method::is_mail(other));
        refuse(
            others.nth(1).map(|other| other as _),
            "so it takes one `#[index]`, and no `#[mail]`",
        )?;
        refuse(
            method::is_reserved(name).then_some(name),
            "and the handle keeps that name. Rename it",
        )?;
        let receiver = sig.receiver();
        let only_reads =
            receiver.and_then(|own| method::is_mutable(own, state.name)) == Some(false);
        refuse(
            (!only_reads).then_some(receiver.map_or(name, |own| own)),
            "so it must take `&self`",
        )?;
        refuse(inputs.iter().nth(1).map(|input| input as _), "so it takes nothing but `&self`")?;
        refuse(asyncness.as_ref().map(|word| word as _), "so it cannot be `async`")?;
        refuse(matches!(safety, Safety::Unsafe(_)).then_some(safety), "so it cannot be `unsafe`")?;
        refuse((!generics.params.is_empty()).then_some(generics), "so it cannot be generic")?;
        refuse(self.output().is_none().then_some(name), "so it must return its key")?;
        let key = self.spelled_key().map(Parts::of).unwrap_or_default();
        refuse(key.borrowed, "so its key must be owned. Return a `String` in place of a `&str`")?;
        let is_opaque = |ty: &&Type| matches!(types::peel(ty), Type::ImplTrait(_));
        let unnamed = self.output().filter(is_opaque).filter(|_| self.spelled_key().is_none());
        refuse(key.anonymous.or(unnamed.map(|ty| ty as _)), "so it must name the type of its key")?;
        refuse(
            self.output().filter(|_| self.is_many && self.is_plainly_one_key()).map(|ty| ty as _),
            "of `many` keys, so it must return a collection of them, such as a `Vec`",
        )
    }

    fn output(&self) -> Option<&'a Type> {
        match &self.item.sig.output {
            ReturnType::Type(_, ty) => Some(ty),
            ReturnType::Default => None,
        }
    }

    /// Any other type that is no collection is left to the compiler.
    fn is_plainly_one_key(&self) -> bool {
        const SCALARS: &str =
            "String SystemTime bool u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize";
        let is_scalar = |last: &PathSegment| SCALARS.split(' ').any(|name| last.ident == name);
        self.output().is_some_and(|ty| {
            matches!(types::peel(ty), Type::Tuple(_))
                || types::last_segment(ty).is_some_and(is_scalar)
        })
    }

    /// What the method's result holds, if that is an `Option` or, with `many`, a usual collection.
    fn element(&self) -> Option<&'a Type> {
        const COLLECTIONS: [&str; 4] = ["Vec", "VecDeque", "BTreeSet", "HashSet"];
        let holder = match types::peel(self.output()?) {
            Type::Array(array) if self.is_many => return Some(&array.elem),
            Type::ImplTrait(opaque) if self.is_many => {
                let traits = opaque.bounds.iter().filter_map(|bound| match bound {
                    TypeParamBound::Trait(bound) => bound.path.segments.last(),
                    _ => None,
                });
                return traits.flat_map(arguments).find_map(|argument| match argument {
                    GenericArgument::AssocType(given) if given.ident == "Item" => Some(&given.ty),
                    _ => None,
                });
            }
            other => types::last_segment(other)?,
        };
        let is_collection = self.is_many && COLLECTIONS.iter().any(|name| holder.ident == name);
        match arguments(holder).next()? {
            GenericArgument::Type(element) if is_collection || holder.ident == "Option" => {
                Some(element)
            }
            _ => None,
        }
    }

    fn spelled_key(&self) -> Option<&'a Type> {
        self.element().or(self.output().filter(|_| !self.is_many))
    }

    fn key(&self, state: &State<'_>) -> TokenStream {
        let output = state.spell(&self.output());
        let item = || quote!(<#output as ::core::iter::IntoIterator>::Item);
        self.spelled_key().map_or_else(item, |key| state.spell(key))
    }

    /// The function of the handle's type. One that has a mistake is kept, so that its uses pass.
    pub(crate) fn as_query(&self, state: &State<'_>) -> TokenStream {
        let ImplItemFn { attrs, vis, sig: Signature { ident, .. }, .. } = self.item;
        let error = self.mistake.as_ref().map(Error::to_compile_error);
        if !state.is_stored || method::is_reserved(ident) {
            return error.unwrap_or_default();
        }
        let parts = self.spelled_key().map(Parts::of);
        let is_named = parts.is_some_and(|parts| parts.borrowed.or(parts.anonymous).is_none());
        let key = if is_named || error.is_none() {
            self.key(state)
        } else {
            quote!(::std::string::String)
        };
        let (lints, notes) = (attributes::for_code(attrs), attributes::for_callers(attrs));
        let (ty, name) = (state.ty, ident.unraw().to_string());
        let has_docs = attributes::find(attrs, "doc").is_some();
        let docs =
            (!has_docs).then(|| format!("The index of `{}::{name}`.", state.name)).into_iter();
        quote! {
            #lints
            #notes
            #(#[doc = #docs])*
            #vis fn #ident(store: &::transactors::Store) -> ::transactors::index::Query<#ty, #key> {
                #error
                ::transactors::__private::query(store, #name)
            }
        }
    }

    /// The statement that shows it to `visitor`.
    pub(crate) fn as_visit(&self, state: &State<'_>, visitor: &syn::Ident) -> TokenStream {
        let Self { item, is_unique, version, .. } = self;
        let (ty, ident, lints) = (state.ty, &item.sig.ident, attributes::for_code(&item.attrs));
        if self.mistake.is_some() {
            return TokenStream::new();
        }
        let (name, key, given) = (ident.unraw().to_string(), self.key(state), local("state"));
        let place = generated_at(&self.output());
        let mut keys = quote_spanned!(place=> <#ty>::#ident(#given));
        if !self.is_many && self.element().is_none() {
            keys = quote_spanned!(place=> [#keys]);
        }
        quote_spanned! {place=>
            #lints
            #visitor.visit::<#key, _>((#name, #version, #is_unique), |#given| #keys);
        }
    }
}

fn arguments(segment: &PathSegment) -> impl Iterator<Item = &GenericArgument> {
    let arguments = match &segment.arguments {
        PathArguments::AngleBracketed(arguments) => Some(&arguments.args),
        _ => None,
    };
    arguments.into_iter().flatten()
}
