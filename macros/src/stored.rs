//! The options `stored`, `version` and `upgrade`, and what they add.

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse::Parser;
use syn::{Error, Expr, LitInt, LitStr, meta};

use crate::expand::State;
use crate::method::Method;

const LONGEST_NAME: usize = 128;

#[derive(Default)]
pub(crate) struct Options {
    name: Option<LitStr>,
    version: Option<LitInt>,
    upgrade: Option<Expr>,
}

impl Options {
    /// Keeps what it has read before a mistake, so that the rest of the code still compiles.
    pub(crate) fn read(&mut self, tokens: TokenStream) -> syn::Result<()> {
        meta::parser(|option| {
            let is_repeated = match option.path.get_ident().map(ToString::to_string).as_deref() {
                Some("stored") => self.name.replace(option.value()?.parse()?).is_some(),
                Some("version") => self.version.replace(option.value()?.parse()?).is_some(),
                Some("upgrade") => self.upgrade.replace(option.value()?.parse()?).is_some(),
                _ => return Err(option.error("the options are `stored`, `version` and `upgrade`")),
            };
            if is_repeated { Err(option.error("this option is given twice")) } else { Ok(()) }
        })
        .parse2(tokens.clone())?;
        self.check(&tokens)
    }

    fn check(&self, tokens: &TokenStream) -> syn::Result<()> {
        let Some(name) = &self.name else {
            let why = "`version` and `upgrade` are for a transactor that is `stored = \"name\"`";
            return if tokens.is_empty() { Ok(()) } else { Err(Error::new_spanned(tokens, why)) };
        };
        let text = name.value();
        if !(1..=LONGEST_NAME).contains(&text.len()) || text.contains(char::is_control) {
            let why =
                format!("a stored name has 1 to {LONGEST_NAME} bytes, and no control character");
            return Err(Error::new_spanned(name, why));
        }
        let number = self.version.as_ref().map_or(Ok(1), LitInt::base10_parse::<u32>)?;
        match (number, &self.upgrade) {
            (0, _) => Err(Error::new_spanned(&self.version, "versions start at 1")),
            (1, Some(upgrade)) => {
                Err(Error::new_spanned(upgrade, "`upgrade` needs a `version` above 1"))
            }
            (2.., None) => Err(Error::new_spanned(
                &self.version,
                "a later version needs `upgrade = a_function`, to read the earlier ones",
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.name.is_some()
    }

    /// The traits of a stored state and of its handle.
    pub(crate) fn generate(&self, state: &State<'_>, methods: &[Method<'_>]) -> TokenStream {
        let (name, ty, handle) = (&self.name, state.ty, state.handle());
        let (parameters, arguments, bounds) = state.generics.split_for_impl();
        let (parameters, bounds) = (state.spell(&parameters), state.spell(&bounds));
        let mut with_lifetime = state.generics.clone();
        with_lifetime.params.insert(0, syn::parse_quote!('__de));
        let with_lifetime = state.spell(&with_lifetime.split_for_impl().0);
        let version = self.version.as_ref().and_then(|v| v.base10_parse().ok()).unwrap_or(1_u32);
        let upgrade = match &self.upgrade {
            Some(upgrade) => quote!(::core::option::Option::Some(#upgrade)),
            None => quote!(::core::option::Option::None),
        };
        let letter = crate::call::local("letter");
        let mail = methods.iter().filter(|method| method.is_mail && method.mistake.is_none());
        let arms = mail.map(|method| method.as_arm(state, &letter));
        let serde = quote!(::transactors::__private::serde);
        quote! {
            #[allow(deprecated, unused_mut, clippy::all, clippy::pedantic)]
            impl #parameters ::transactors::Stored for #ty #bounds {
                const __NAME: &'static str = #name;
                const __VERSION: u32 = #version;
                const __UPGRADE: ::core::option::Option<fn(u32, &str) -> ::transactors::Result<Self>> =
                    #upgrade;

                fn __handle(handle: &#handle #arguments) -> &::transactors::__private::StoredHandle<Self> {
                    &handle.0
                }

                fn __open(
                    mut #letter: ::transactors::__private::Unopened<'_, Self>,
                ) -> ::transactors::Result<::transactors::__private::Opened> {
                    match #letter.method() {
                        #(#arms)*
                        _ => #letter.refuse(),
                    }
                }
            }

            impl #parameters #serde::Serialize for #handle #arguments #bounds {
                fn serialize<__S: #serde::Serializer>(
                    &self,
                    serializer: __S,
                ) -> ::core::result::Result<__S::Ok, __S::Error> {
                    #serde::Serialize::serialize(&self.0, serializer)
                }
            }

            impl #with_lifetime #serde::Deserialize<'__de> for #handle #arguments #bounds {
                fn deserialize<__D: #serde::Deserializer<'__de>>(
                    deserializer: __D,
                ) -> ::core::result::Result<Self, __D::Error> {
                    #serde::Deserialize::deserialize(deserializer).map(Self)
                }
            }
        }
    }
}
