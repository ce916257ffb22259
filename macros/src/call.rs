//! What one method becomes on the handle, and on its mail.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::GenericParam;
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::attributes;
use crate::expand::State;
use crate::method::{Argument, Method};

/// A variable that no argument of the user's can shadow.
pub(crate) fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// The same variable, for an expression that is blamed on `place`.
fn local_at(variable: &Ident, place: Span) -> Ident {
    Ident::new(&variable.to_string(), variable.span().located_at(place))
}

/// Makes the compiler blame the user's line for generated code, which lints still see as such.
pub(crate) fn generated_at(tokens: &impl ToTokens) -> Span {
    let first = tokens.to_token_stream().into_iter().next();
    first.map_or_else(Span::call_site, |token| Span::call_site().located_at(token.span()))
}

impl Method<'_> {
    pub(crate) fn as_call(&self, state: &State<'_>) -> TokenStream {
        let head = self.head(state);
        let output = match self.output().map(|ty| state.spell(ty)) {
            Some(output) if self.is_fallible => output,
            Some(output) if !self.diverges() => quote!(::transactors::Result<#output>),
            _ => quote!(::transactors::Result<()>),
        };
        if let Some(refusal) = self.refusal(state, &output) {
            return refusal;
        }
        let (handle, description) = (local("handle"), self.describe(state));
        let (given, arguments, bounds) = (self.given(), self.variables(), self.bounds(state));
        let body = self.body(state, &TokenStream::new());
        let kind = if self.item.sig.asyncness.is_some() { "call_async" } else { "call" };
        let kind = Ident::new(kind, self.at_output());
        let (copy, demands) = (self.copier(state), self.demands(state));
        let future = quote_spanned! {self.at_output()=>
            impl ::core::future::Future<Output = #output> + ::core::marker::Send
        };
        let call = match state.is_stored {
            true => quote_spanned! {self.at_output()=>
                ::transactors::__private::StoredHandle::call(
                    #handle, #description, #given, #copy, |#handle, #arguments| #body
                )
            },
            false => quote_spanned! {self.at_output()=>
                ::transactors::__private::Handle::#kind(
                    #handle, #description, #given, #copy, move |#arguments| #body
                )
            },
        };
        quote! {
            #[inline]
            #head -> #future #bounds {
                #demands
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
        let (at_output, demands) = (self.at_output(), self.demands(state));
        let send = if state.is_stored {
            let method = self.item.sig.ident.unraw().to_string();
            let arguments = self.arguments.iter().map(|Argument { name, key, ty, .. }| {
                let spelled = state.spell(ty);
                quote_spanned!(generated_at(ty)=> .with::<#spelled>(#key, #name))
            });
            let stored = self.stored_demands(state);
            quote_spanned!(at_output=> #stored self.0.post(self.0.write(#method) #(#arguments)*))
        } else {
            let delivery = self.delivery(state, &self.given());
            quote_spanned!(at_output=> self.0.send(#delivery))
        };
        let captured = state.generics.params.iter().map(|parameter| match parameter {
            GenericParam::Type(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Const(parameter) => parameter.ident.to_token_stream(),
            GenericParam::Lifetime(parameter) => parameter.lifetime.to_token_stream(),
        });
        let bounds = self.bounds(state);
        quote_spanned! {at_output=>
            #head -> impl ::core::future::Future<Output = ::transactors::Result<()>>
                + ::core::marker::Send
                + use<#(#captured),*>
            #bounds
            {
                #demands
                #send
            }
        }
    }

    /// The arm that reads a stored letter for it.
    pub(crate) fn as_arm(&self, state: &State<'_>, letter: &Ident) -> TokenStream {
        let (attributes, method) =
            (self.code_attributes(), self.item.sig.ident.unraw().to_string());
        let delivery = self.delivery(state, &self.variables());
        let arguments = self.arguments.iter().map(|Argument { key, variable, ty, .. }| {
            let (spelled, letter) = (state.spell(ty), local_at(letter, generated_at(ty)));
            quote_spanned!(generated_at(ty)=> let #variable = #letter.take::<#spelled>(#key)?;)
        });
        let (stored, demands) = (self.stored_demands(state), self.demands(state));
        let letter = local_at(letter, self.at_output());
        let open = quote_spanned!(self.at_output()=> #letter.open(#delivery));
        quote!(#attributes #method => { #stored #demands #(#arguments)* #open })
    }

    /// Statements that compile if its arguments can be stored.
    fn stored_demands(&self, state: &State<'_>) -> TokenStream {
        let demands = self.arguments.iter().map(|Argument { ty, .. }| {
            let spelled = state.spell(ty);
            quote_spanned!(generated_at(ty)=> ::transactors::__private::demand_stored::<#spelled>();)
        });
        demands.collect()
    }

    /// Statements that compile if what its futures hold is `Send`, and its error will do.
    fn demands(&self, state: &State<'_>) -> TokenStream {
        let output = self.output().map(|output| state.spell(output));
        let arguments = self.arguments.iter().map(|argument| state.spell(argument.ty));
        let held = arguments.chain(output.clone().filter(|_| state.is_stored));
        // Mail in memory has no caller to report to, so any error will do for that alone.
        let must_report = self.is_fallible && (self.is_call() || state.is_stored);
        let result = output.filter(|_| must_report).into_iter();
        quote_spanned! {self.at_output()=>
            let _: ::core::marker::PhantomData<(#(#held,)*)> =
                ::transactors::__private::demand_send_values();
            #(let _: ::core::marker::PhantomData<#result> = ::transactors::__private::demand_result();)*
        }
    }

    /// The description, the `given` arguments, and the closures that clone them and handle them as
    /// mail.
    fn delivery(&self, state: &State<'_>, given: &TokenStream) -> TokenStream {
        let (handle, description, arguments) =
            (local("handle"), self.describe(state), self.variables());
        let (copy, error) = (self.copier(state), local("error"));
        let cause = self.is_fallible.then(|| {
            quote!(.map_err(|#error| {
                use ::transactors::__private::{
                    KeepDebug as _, KeepDisplay as _, KeepError as _, KeepType as _,
                };
                (&&&&::transactors::__private::Failure::of(&#error)).cause(#error)
            }))
        });
        let body = self.body(state, &quote!(.map(::core::mem::drop) #cause));
        quote!(#description, #given, #copy, |#handle, #arguments| #body)
    }

    /// Its attributes and signature, up to the return type.
    fn head(&self, state: &State<'_>) -> TokenStream {
        let (attributes, notes) =
            (self.code_attributes(), attributes::for_callers(&self.item.attrs));
        let has_docs = attributes::find(&self.item.attrs, "doc").is_some();
        let docs = (!has_docs).then(|| format!("Runs `{}`.", self.title(state))).into_iter();
        let (visibility, name) = (&self.item.vis, &self.item.sig.ident);
        let generics = state.spell(&self.item.sig.generics);
        let arguments = self.arguments.iter().map(|Argument { name, ty, .. }| {
            let ty = state.spell(ty);
            quote!(#name: #ty)
        });
        quote!(#attributes #notes #(#[doc = #docs])* #visibility fn #name #generics(&self, #(#arguments),*))
    }

    /// Its `#[cfg]`s, and the lints that it or one of its arguments allows.
    fn code_attributes(&self) -> TokenStream {
        let of_arguments = self.arguments.iter().flat_map(|argument| argument.attributes);
        attributes::for_code(self.item.attrs.iter().chain(of_arguments))
    }

    /// Its `where` clause.
    fn bounds(&self, state: &State<'_>) -> TokenStream {
        state.spell(&self.item.sig.generics.where_clause)
    }

    /// A method that has a mistake. It keeps its signature, so that its uses cause no more errors.
    fn refusal(&self, state: &State<'_>, output: &TokenStream) -> Option<TokenStream> {
        let error = self.mistake.as_ref()?.to_compile_error();
        if self.is_named("new") {
            // The handle's own is far more likely to be in use.
            return Some(error);
        }
        let (head, bounds) = (self.head(state), self.bounds(state));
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

    fn title(&self, state: &State<'_>) -> String {
        format!("{}::{}", state.name.unraw(), self.item.sig.ident.unraw())
    }

    fn describe(&self, state: &State<'_>) -> TokenStream {
        let (name, writes) = (self.title(state), self.writes);
        quote!(&::transactors::__private::Method { name: #name, writes: #writes })
    }

    /// The tuple of the arguments, as the handle's method has them.
    fn given(&self) -> TokenStream {
        let names = self.arguments.iter().map(|argument| &argument.name);
        quote!((#(#names,)*))
    }

    /// The same tuple in generated closures.
    fn variables(&self) -> TokenStream {
        let variables = self.arguments.iter().map(|argument| &argument.variable);
        quote!((#(#variables,)*))
    }

    /// The closure that clones the arguments. One that is not `Clone` is blamed where it stands.
    fn copier(&self, state: &State<'_>) -> TokenStream {
        let copies = self.arguments.iter().map(|Argument { variable, ty, .. }| {
            let spelled = state.spell(ty);
            quote_spanned!(ty.span()=> ::transactors::__private::copy_argument::<#spelled>(#variable))
        });
        let arguments = self.variables();
        quote!(|#arguments| (#(#copies,)*))
    }

    /// The future that borrows the state, runs the method, and gives its result with `adapt`.
    fn body(&self, state: &State<'_>, adapt: &TokenStream) -> TokenStream {
        let block = self.async_block(state, adapt);
        quote_spanned!(self.at_output()=> ::transactors::__private::demand_send(#block))
    }

    fn async_block(&self, state: &State<'_>, adapt: &TokenStream) -> TokenStream {
        // No name of the user's is used in here, so these can have the very span of the result.
        let [value, result, loaded] =
            ["state", "result", "loaded"].map(|name| Ident::new(name, self.at_output()));
        let given = local("handle");
        let handle = if state.is_stored { &loaded } else { &given };
        let (ty, name) = (state.ty, &self.item.sig.ident);
        let cx = local("context");
        let context = self.context.map(|_| quote!(&#cx,));
        let make_context = self.context.map(|_| quote!(let #cx = #handle.context();));
        let names = self.arguments.iter().map(|argument| &argument.variable);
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
        if !self.is_fallible {
            run = quote_spanned!(self.at_output()=> ::transactors::Result::<_>::Ok(#run));
        }
        let check = self.output().filter(|_| !self.is_fallible).map(|output| {
            let spelled = state.spell(output);
            let kind = quote_spanned!(output.span()=> <::transactors::__private::Returned<#spelled>>::KIND);
            quote! {
                use ::transactors::__private::AnyReturned as _;
                ::transactors::__private::refuse_result(#kind);
            }
        });
        let steps = quote_spanned! {self.at_output()=>
            #make_context
            let #result = #run;
        };
        if state.is_stored {
            let (draft, cx, error) =
                (option(self.writes, &value), option(self.context.is_some(), &cx), local("error"));
            return quote_spanned!(self.at_output()=> async move {
                #check
                let #result = match #given.load().await {
                    ::core::result::Result::Ok(#handle) => match #handle.#borrow().await {
                        ::core::result::Result::Ok(#mutable #value) => {
                            #steps
                            #handle.finish(#draft, #cx, #result).await
                        }
                        ::core::result::Result::Err(#error) => ::transactors::__private::refused(#error),
                    },
                    ::core::result::Result::Err(#error) => ::transactors::__private::refused(#error),
                };
                #result #adapt
            });
        }
        let store =
            self.writes.then(|| quote!(::transactors::__private::finish(#value, #result.is_ok());));
        quote_spanned!(self.at_output()=> async move {
            #check
            let #mutable #value = #handle.#borrow().await;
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
