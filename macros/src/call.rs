//! What one method becomes on the handle, and on its mail.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Attribute, GenericParam};

use crate::expand::State;
use crate::method::Method;
use crate::types;

/// Attributes that say the same of the generated method as of the user's.
const COPIED: [&str; 4] = ["doc", "cfg", "deprecated", "allow"];

/// A variable that no argument of the user's can shadow.
fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

impl Method<'_> {
    pub(crate) fn as_call(&self, state: &State<'_>) -> TokenStream {
        let head = self.head(state);
        if let Some(refusal) = self.refusal() {
            return quote!(#head #refusal);
        }
        let output = match self.output().map(|ty| state.spell(ty)) {
            Some(output) if self.is_fallible() => output,
            Some(output) => quote!(::transactors::Result<#output>),
            None => quote!(::transactors::Result<()>),
        };
        let (handle, description, arguments) =
            (local("handle"), self.describe(state), self.tuple());
        let mut body = self.body(state, &TokenStream::new());
        if self.item.sig.asyncness.is_some() {
            body = quote!(::transactors::__private::Boxed::new(#body));
        }
        // So that the compiler blames the return type for an error that is not `From<Error>`.
        let call = Ident::new("call", self.item.sig.output.span());
        quote! {
            #[inline]
            #head -> impl ::core::future::Future<Output = #output> + ::core::marker::Send {
                let #handle = &self.0;
                #handle.#call(#description, #arguments, move |#arguments| #body)
            }
        }
    }

    pub(crate) fn as_mail(&self, state: &State<'_>) -> TokenStream {
        let head = self.head(state);
        if let Some(refusal) = self.refusal() {
            return quote!(#head #refusal);
        }
        let (handle, description, arguments) =
            (local("handle"), self.describe(state), self.tuple());
        let error = local("error");
        let cause = self.is_fallible().then(|| {
            quote!(.map_err(|#error| {
                use ::transactors::__private::{
                    KeepDebug as _, KeepDisplay as _, KeepError as _, KeepType as _,
                };
                (&&&&::transactors::__private::Failure::of(&#error)).cause(#error)
            }))
        });
        let body = self.body(state, &quote!(.map(::core::mem::drop) #cause));
        let captured = state.generics.params.iter().map(|parameter| match parameter {
            GenericParam::Type(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Const(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Lifetime(parameter) => parameter.lifetime.to_token_stream(),
        });
        quote! {
            #head -> impl ::core::future::Future<Output = ::transactors::Result<()>>
                + ::core::marker::Send
                + use<#(#captured),*>
            {
                self.0.send(#description, #arguments, |#handle, #arguments| #body)
            }
        }
    }

    /// Its attributes and signature, up to the return type.
    fn head(&self, state: &State<'_>) -> TokenStream {
        let is_copied =
            |attribute: &&Attribute| COPIED.iter().any(|a| attribute.path().is_ident(a));
        let attributes = self.item.attrs.iter().filter(is_copied);
        let has_docs = self.item.attrs.iter().any(|attribute| attribute.path().is_ident("doc"));
        let docs = (!has_docs).then(|| format!("Runs `{}`.", self.title(state))).into_iter();
        let (visibility, name) = (&self.item.vis, &self.item.sig.ident);
        let generics = state.spell(&self.item.sig.generics);
        let arguments = self.arguments.iter().map(|(name, ty)| {
            let ty = state.spell(ty);
            quote!(#name: #ty)
        });
        quote!(#(#attributes)* #(#[doc = #docs])* #visibility fn #name #generics(&self, #(#arguments),*))
    }

    /// The rest of a method that has a mistake. With the error as its type, its uses cause no more.
    fn refusal(&self) -> Option<TokenStream> {
        let error = self.mistake.as_ref()?.to_compile_error();
        Some(quote!(-> #error { ::core::unreachable!() }))
    }

    fn is_fallible(&self) -> bool {
        self.output().is_some_and(types::is_result)
    }

    fn title(&self, state: &State<'_>) -> String {
        format!("{}::{}", state.name.unraw(), self.item.sig.ident.unraw())
    }

    fn describe(&self, state: &State<'_>) -> TokenStream {
        let (name, writes) = (self.title(state), self.writes);
        quote!(&::transactors::__private::Method { name: #name, writes: #writes })
    }

    fn tuple(&self) -> TokenStream {
        let names = self.arguments.iter().map(|(name, _)| name);
        quote!((#(#names,)*))
    }

    /// The future that borrows the state, runs the method, and gives its result with `adapt`.
    fn body(&self, state: &State<'_>, adapt: &TokenStream) -> TokenStream {
        let (handle, value, result) = (local("handle"), local("state"), local("result"));
        let (ty, name) = (state.ty, &self.item.sig.ident);
        let context = self.takes_context.then(|| quote!(&#handle.context(),));
        let names = self.arguments.iter().map(|(name, _)| name);
        let wait = self.item.sig.asyncness.map(|_| quote!(.await));
        let mutable = self.writes.then(|| quote!(mut));
        let mut run = quote!(<#ty>::#name(&#mutable *#value, #context #(#names),*) #wait);
        if !self.is_fallible() {
            run = quote!(::transactors::Result::<_>::Ok(#run));
        }
        let check = self.output().filter(|_| !self.is_fallible()).map(|output| {
            let spelled = state.spell(output);
            let kind = quote_spanned!(output.span()=> <::transactors::__private::Returned<#spelled>>::KIND);
            quote! {
                use ::transactors::__private::AnyReturned as _;
                ::transactors::__private::refuse_result(#kind);
            }
        });
        let (borrow, store) = match self.writes {
            true => (
                quote!(draft),
                quote!(if #result.is_ok() { ::transactors::__private::Draft::store(#value); }),
            ),
            false => (quote!(view), quote!()),
        };
        quote!(async move {
            #check
            let #mutable #value = #handle.#borrow().await;
            let #result = #run;
            #store
            #result #adapt
        })
    }
}
