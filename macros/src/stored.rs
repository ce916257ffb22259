//! What the options `stored`, `version` and `upgrade` add.

use proc_macro2::TokenStream;
use quote::quote;

use crate::expand::State;
use crate::method::Method;
use crate::options::Options;

impl Options {
    /// The traits of a stored state and of its handle.
    pub(crate) fn stored_traits(&self, state: &State<'_>, methods: &[Method<'_>]) -> TokenStream {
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
        let lints = crate::attributes::for_code(state.attributes);
        let letter = crate::call::local("letter");
        let mail = methods.iter().filter(|method| method.is_mail && method.mistake.is_none());
        let arms = mail.map(|method| method.as_arm(state, &letter));
        let serde = quote!(::transactors::__private::serde);
        quote! {
            #lints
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
