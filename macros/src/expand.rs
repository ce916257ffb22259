//! What the whole `impl` becomes: itself, a handle, and a type for its mail.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::spanned::Spanned;
use syn::{Attribute, Error, Generics, Ident, ImplItem, ImplItemMacro, ItemImpl, Type};

use crate::index::{self, Index};
use crate::method::{self, Method};
use crate::options::Options;
use crate::{attributes, conditions, types};

/// The type whose `impl` it is.
pub(crate) struct State<'a> {
    pub(crate) ty: &'a Type,
    pub(crate) name: &'a Ident,
    pub(crate) generics: &'a Generics,
    /// Those of the `impl`.
    pub(crate) attributes: &'a [Attribute],
    pub(crate) is_stored: bool,
}

impl<'a> State<'a> {
    fn read(item: &'a ItemImpl, is_stored: bool) -> syn::Result<Self> {
        if let Some((path, _)) = &item.trait_ {
            let why = "`#[transactor]` goes on a type's own `impl`, not on that of a trait";
            return Err(Error::new_spanned(path, why));
        }
        if let Some(lifetime) = item.generics.lifetimes().next() {
            let why = "a transactor outlives its callers, so its state cannot borrow";
            return Err(Error::new_spanned(lifetime, why));
        }
        let ty = &*item.self_ty;
        let unnamed = || Error::new_spanned(ty, "a transactor's state is a struct or an enum");
        let name = &types::last_segment(ty).ok_or_else(unnamed)?.ident;
        Ok(Self { ty, name, generics: &item.generics, attributes: &item.attrs, is_stored })
    }

    pub(crate) fn handle(&self) -> Ident {
        format_ident!("{}Ref", self.name, span = Span::call_site())
    }

    fn mail(&self) -> Ident {
        format_ident!("{}Mail", self.handle())
    }

    pub(crate) fn spell(&self, tokens: &impl ToTokens) -> TokenStream {
        types::without_self(tokens.to_token_stream(), self.ty)
    }
}

/// Whatever is wrong, the user's own code is kept, so that one mistake gives one error.
pub(crate) fn transactor(given: TokenStream, tokens: TokenStream) -> TokenStream {
    let mut item: ItemImpl = match syn::parse2(tokens.clone()) {
        Ok(item) => item,
        Err(error) => {
            let why = "`#[transactor]` goes on the `impl` that has the methods";
            let error = Error::new(error.span(), why).into_compile_error();
            return quote!(#error #tokens);
        }
    };
    if let Some(both) = conditions::split(&given, &item) {
        return both;
    }
    let mut options = Options::default();
    let refusal = options.read(given).err().map(Error::into_compile_error);
    let state = State::read(&item, options.is_stored());
    let generated = state.map_or_else(Error::into_compile_error, |state| {
        let (mut methods, mut indexes) = (Vec::new(), Vec::new());
        for member in &item.items {
            let ImplItem::Fn(function) = member else { continue };
            match Index::read(function, &state) {
                Some(index) => indexes.push(index),
                None => methods.extend(Method::read(function, state.name, &options.results)),
            }
        }
        let common = generate(&state, &methods, &indexes);
        if !state.is_stored {
            return common;
        }
        let traits = options.stored_traits(&state, &methods, &indexes);
        quote!(::transactors::__with_store! { #common #traits })
    });
    let mut warnings = TokenStream::new();
    for member in &mut item.items {
        match member {
            ImplItem::Fn(function) => {
                function.attrs.retain(|own| !method::is_mail(own) && !index::is_index(own));
            }
            ImplItem::Macro(call) => warnings.extend(warn_of_macro(call, &item.attrs)),
            _ => {}
        }
    }
    quote!(#refusal #item #generated #warnings)
}

/// A macro is expanded after the attribute, which never sees its methods. That is no error, since
/// they may be private. A use of something deprecated is the only warning that a macro can raise.
fn warn_of_macro(call: &ImplItemMacro, of_impl: &[Attribute]) -> TokenStream {
    let attributes = attributes::for_code(of_impl.iter().chain(&call.attrs));
    let used = Ident::new("MacroInTransactor", call.mac.path.span());
    quote!(#attributes const _: ::transactors::__private::#used = ::core::marker::PhantomData;)
}

fn generate(state: &State<'_>, methods: &[Method<'_>], indexes: &[Index<'_>]) -> TokenStream {
    let State { ty, name, generics, attributes, is_stored } = state;
    let home = match is_stored {
        true => quote!(::transactors::__private::StoredHandle<#ty>),
        false => quote!(::transactors::__private::Handle<#ty>),
    };
    let (handle, mail) = (state.handle(), state.mail());
    let (parameters, arguments, bounds) = generics.split_for_impl();
    let (parameters, bounds) = (state.spell(&parameters), state.spell(&bounds));
    let calls = methods.iter().filter(|method| method.is_call()).map(|m| m.as_call(state));
    let letters = methods.iter().filter(|method| method.is_mail).map(|m| m.as_mail(state));
    let queries = indexes.iter().map(|index| index.as_query(state));
    let own = own_methods(state, methods);

    let (handle_name, mail_name) = (handle.to_string(), mail.to_string());
    let handle_docs = format!(
        "A handle to a transactor whose state is the type `{name}`. Cloning it is cheap.\n\n\
         A call is part of the current block, or else a block of its own."
    );
    let mail_docs = format!(
        "The `#[mail]` methods of [`{handle}`]. Each is sent if the current block commits, and \
         handled later in a block of its own."
    );
    let lints = attributes::for_code(*attributes);
    // The text above the `impl` is about the state, unlike its `#[doc(hidden)]`.
    let is_text = |a: &&Attribute| a.path().is_ident("doc") && a.meta.require_name_value().is_ok();
    let notes = attributes::for_callers(attributes.iter().filter(|a| !is_text(a)));
    // The user's own methods are linted for all of these, and their docs' links resolve there.
    let allowed = quote! {
        #lints
        #[allow(dead_code, deprecated, private_bounds, private_interfaces)]
        #[allow(clippy::all, clippy::pedantic, rustdoc::broken_intra_doc_links)]
    };
    quote! {
        #[doc = #handle_docs]
        pub struct #handle #parameters(#home) #bounds;

        #[doc = #mail_docs]
        #[must_use = "nothing is sent until one of its methods is awaited"]
        pub struct #mail #parameters(::transactors::__private::Sender<#home>) #bounds;

        #allowed
        impl #parameters #handle #arguments #bounds {
            #own
        }

        #notes
        #allowed
        impl #parameters #handle #arguments #bounds {
            #(#calls)*
            #(#queries)*
        }

        #notes
        #allowed
        impl #parameters #mail #arguments #bounds {
            #(#letters)*
        }

        impl #parameters ::transactors::Methods for #ty #bounds {
            type Ref = #handle #arguments;
            type Mail = #mail #arguments;
            type __Home = #home;

            fn __wrap_handle(handle: #home) -> #handle #arguments {
                #handle(handle)
            }

            fn __wrap_sender(sender: ::transactors::__private::Sender<#home>) -> #mail #arguments {
                #mail(sender)
            }
        }

        impl #parameters ::core::clone::Clone for #handle #arguments #bounds {
            fn clone(&self) -> Self {
                Self(::core::clone::Clone::clone(&self.0))
            }
        }

        impl #parameters ::core::cmp::PartialEq for #handle #arguments #bounds {
            fn eq(&self, other: &Self) -> bool {
                self.0 == other.0
            }
        }

        impl #parameters ::core::cmp::Eq for #handle #arguments #bounds {}

        impl #parameters ::core::hash::Hash for #handle #arguments #bounds {
            fn hash<__Hasher: ::core::hash::Hasher>(&self, hasher: &mut __Hasher) {
                ::core::hash::Hash::hash(&self.0, hasher);
            }
        }

        impl #parameters ::core::fmt::Debug for #handle #arguments #bounds {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_tuple(#handle_name).field(&self.0).finish()
            }
        }

        impl #parameters ::core::fmt::Debug for #mail #arguments #bounds {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_struct(#mail_name).finish_non_exhaustive()
            }
        }
    }
}

/// Those that every handle has. One gives way to a refused method of its name, whose uses then pass.
fn own_methods(state: &State<'_>, methods: &[Method<'_>]) -> TokenStream {
    let (ty, mail, (_, arguments, _)) = (state.ty, state.mail(), state.generics.split_for_impl());
    let is_free = |name| !methods.iter().any(|method| method.is_call() && method.is_named(name));
    let mail = is_free("mail").then(|| {
        quote! {
            /// Its `#[mail]` methods, to send one-way.
            pub fn mail(&self) -> #mail #arguments {
                self.0.mail()
            }
        }
    });
    let timer = is_free("timer").then(|| {
        quote! {
            /// Its timer of this name, to set or cancel.
            pub fn timer(&self, name: impl ::core::fmt::Display) -> ::transactors::NamedTimer<#ty> {
                self.0.timer(name)
            }
        }
    });
    let first = match state.is_stored {
        false => Some(quote! {
            /// Makes a transactor of `state`. It lives while it has a handle, mail or a timer.
            pub fn new(state: #ty) -> Self {
                Self(::transactors::__private::Handle::new(state))
            }
        }),
        true => is_free("key").then(|| {
            quote! {
                /// The key under which it is stored.
                pub fn key(&self) -> &str {
                    self.0.key()
                }
            }
        }),
    };
    quote!(#first #mail #timer)
}
