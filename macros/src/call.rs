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
pub(crate) fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// Makes the compiler blame the user's line for generated code, which lints still see as such.
fn generated_at(tokens: &impl ToTokens) -> Span {
    let first = tokens.to_token_stream().into_iter().next();
    first.map_or_else(Span::call_site, |token| Span::call_site().located_at(token.span()))
}

impl Method<'_> {
    pub(crate) fn as_call(&self, state: &State<'_>) -> TokenStream {
        let head = self.head(state);
        let output = match self.output().map(|ty| state.spell(ty)) {
            Some(output) if self.is_fallible() => output,
            Some(output) => quote!(::transactors::Result<#output>),
            None => quote!(::transactors::Result<()>),
        };
        if let Some(refusal) = self.refusal(state, &output) {
            return refusal;
        }
        let (handle, description, arguments) =
            (local("handle"), self.describe(state), self.tuple());
        let body = self.body(state, &TokenStream::new());
        let kind = if self.item.sig.asyncness.is_some() { "call_async" } else { "call" };
        let kind = Ident::new(kind, self.at_output());
        let copy = self.copier(state);
        let future = quote_spanned! {self.at_output()=>
            impl ::core::future::Future<Output = #output> + ::core::marker::Send
        };
        let call = match state.is_stored {
            true => quote_spanned! {self.at_output()=>
                ::transactors::__private::StoredHandle::call(
                    #handle, #description, #arguments, #copy, |#handle, #arguments| #body
                )
            },
            false => quote_spanned! {self.at_output()=>
                ::transactors::__private::Handle::#kind(
                    #handle, #description, #arguments, #copy, move |#arguments| #body
                )
            },
        };
        quote! {
            #[inline]
            #head -> #future {
                let #handle = &self.0;
                #call
            }
        }
    }

    pub(crate) fn as_mail(&self, state: &State<'_>) -> TokenStream {
        let head = self.head(state);
        if let Some(refusal) = self.refusal(state, &quote!(::transactors::Result<()>)) {
            return refusal;
        }
        let at_name = generated_at(&self.item.sig.ident);
        let send = if state.is_stored {
            let method = self.item.sig.ident.unraw().to_string();
            let arguments = self.arguments.iter().map(|(name, ty)| {
                let text = name.unraw().to_string();
                let with = Ident::new("with", generated_at(ty));
                quote!(.#with(#text, #name))
            });
            quote_spanned!(at_name=> self.0.post(self.0.write(#method) #(#arguments)*))
        } else {
            let delivery = self.delivery(state);
            quote_spanned!(at_name=> self.0.send(#delivery))
        };
        let captured = state.generics.params.iter().map(|parameter| match parameter {
            GenericParam::Type(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Const(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Lifetime(parameter) => parameter.lifetime.to_token_stream(),
        });
        quote_spanned! {at_name=>
            #head -> impl ::core::future::Future<Output = ::transactors::Result<()>>
                + ::core::marker::Send
                + use<#(#captured),*>
            {
                #send
            }
        }
    }

    /// The arm that reads a stored letter for it.
    pub(crate) fn as_arm(&self, state: &State<'_>, letter: &Ident) -> TokenStream {
        let conditions =
            self.item.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
        let (method, delivery) = (self.item.sig.ident.unraw().to_string(), self.delivery(state));
        let arguments = self.arguments.iter().map(|(name, ty)| {
            let (text, ty) = (name.unraw().to_string(), state.spell(ty));
            quote!(let #name = #letter.take::<#ty>(#text)?;)
        });
        quote!(#(#conditions)* #method => { #(#arguments)* #letter.open(#delivery) })
    }

    /// The description, the arguments, and the closures that clone them and handle them as mail.
    fn delivery(&self, state: &State<'_>) -> TokenStream {
        let (handle, description, arguments) =
            (local("handle"), self.describe(state), self.tuple());
        let (copy, error) = (self.copier(state), local("error"));
        let cause = self.is_fallible().then(|| {
            quote!(.map_err(|#error| {
                use ::transactors::__private::{
                    KeepDebug as _, KeepDisplay as _, KeepError as _, KeepType as _,
                };
                (&&&&::transactors::__private::Failure::of(&#error)).cause(#error)
            }))
        });
        let body = self.body(state, &quote!(.map(::core::mem::drop) #cause));
        quote!(#description, #arguments, #copy, |#handle, #arguments| #body)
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

    /// A method that has a mistake. It keeps its signature, so that its uses cause no more errors.
    fn refusal(&self, state: &State<'_>, output: &TokenStream) -> Option<TokenStream> {
        let error = self.mistake.as_ref()?.to_compile_error();
        if self.is_named("new") {
            // The handle's own is far more likely to be in use.
            return Some(error);
        }
        let (head, bounds) = (self.head(state), state.spell(&self.item.sig.generics.where_clause));
        Some(quote! {
            #head -> impl ::core::future::Future<Output = #output> + ::core::marker::Send #bounds {
                #error;
                ::core::future::pending()
            }
        })
    }

    /// Where what is wrong with the result is reported. Errors at one place are merged.
    fn at_output(&self) -> Span {
        self.output().map_or_else(|| generated_at(&self.item.sig.ident), generated_at)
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

    /// The closure that clones the arguments. One that is not `Clone` is blamed where it stands.
    fn copier(&self, state: &State<'_>) -> TokenStream {
        let copies = self.arguments.iter().map(|(name, ty)| {
            let spelled = state.spell(ty);
            quote_spanned!(ty.span()=> ::transactors::__private::copy_argument::<#spelled>(#name))
        });
        let arguments = self.tuple();
        quote!(|#arguments| (#(#copies,)*))
    }

    /// The future that borrows the state, runs the method, and gives its result with `adapt`.
    fn body(&self, state: &State<'_>, adapt: &TokenStream) -> TokenStream {
        let (handle, value) = (local("handle"), local("state"));
        let result = Ident::new("result", Span::mixed_site().located_at(self.at_output()));
        let (ty, name) = (state.ty, &self.item.sig.ident);
        let cx = local("context");
        let context = self.takes_context.then(|| quote!(&#cx,));
        let make_context = self.takes_context.then(|| quote!(let #cx = #handle.context();));
        let names = self.arguments.iter().map(|(name, _)| name);
        let wait = self.item.sig.asyncness.map(|_| quote!(.await));
        let mutable = self.writes.then(|| quote!(mut));
        let (borrow, lend) = match self.writes {
            true => (quote!(draft), quote!(edit)),
            false => (quote!(view), quote!(read)),
        };
        let receiver = match (state.is_stored, self.writes) {
            (true, true) => quote!(#value.get_mut()),
            (true, false) => quote!(#value.get()),
            (false, _) => quote!(::transactors::__private::#lend(&#mutable #value)),
        };
        let mut run = quote!(<#ty>::#name(#receiver, #context #(#names),*) #wait);
        if !self.is_fallible() {
            run = quote_spanned!(self.at_output()=> ::transactors::Result::<_>::Ok(#run));
        }
        let check = self.output().filter(|_| !self.is_fallible()).map(|output| {
            let spelled = state.spell(output);
            let kind = quote_spanned!(output.span()=> <::transactors::__private::Returned<#spelled>>::KIND);
            quote! {
                use ::transactors::__private::AnyReturned as _;
                ::transactors::__private::refuse_result(#kind);
            }
        });
        let steps = quote_spanned! {self.at_output()=>
            let #mutable #value = #handle.#borrow().await;
            #make_context
            let #result = #run;
        };
        if state.is_stored {
            let (draft, cx, error) =
                (option(self.writes, &value), option(self.takes_context, &cx), local("error"));
            return quote_spanned!(self.at_output()=> async move {
                #check
                let #result = match #handle.take_seat().await {
                    ::core::result::Result::Ok(#handle) => {
                        #steps
                        #handle.finish(#draft, #cx, #result).await
                    }
                    ::core::result::Result::Err(#error) => ::transactors::__private::refused(#error),
                };
                #result #adapt
            });
        }
        let store =
            self.writes.then(|| quote!(::transactors::__private::finish(#value, #result.is_ok());));
        quote_spanned!(self.at_output()=> async move {
            #check
            #steps
            #store
            #result #adapt
        })
    }
}

fn option(is_some: bool, value: &Ident) -> TokenStream {
    match is_some {
        true => quote!(::core::option::Option::Some(#value)),
        false => quote!(::core::option::Option::None),
    }
}
