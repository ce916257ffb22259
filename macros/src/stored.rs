//! What the options `stored`, `must_exist`, `version` and `upgrade` add.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};

use crate::call::{generated_at, local};
use crate::expand::State;
use crate::index::Index;
use crate::method::Method;
use crate::options::Options;

impl Options {
    /// The traits of a stored state and of its handle.
    pub(crate) fn stored_traits(
        &self,
        state: &State<'_>,
        methods: &[Method<'_>],
        indexes: &[Index<'_>],
    ) -> TokenStream {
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
        let (letter, visitor) = (local("letter"), local("visitor"));
        let visits = indexes.iter().map(|index| index.as_visit(state, &visitor));
        let (has_indexes, as_key) = (!indexes.is_empty(), self.handle_as_key(state));
        let default = match self.must_exist {
            true => quote!(::core::option::Option::None),
            false => {
                quote_spanned!(generated_at(ty)=> ::transactors::__private::default_state::<Self>())
            }
        };
        let mail = methods.iter().filter(|method| method.is_mail && method.mistake.is_none());
        let arms = mail.map(|method| method.as_arm(state, &letter));
        let serde = quote!(::transactors::__private::serde);
        quote! {
            #lints
            #[allow(deprecated, unused_mut, unused_variables, clippy::all, clippy::pedantic)]
            impl #parameters ::transactors::Storable for #ty #bounds {
                const __NAME: &'static str = #name;
                const __VERSION: u32 = #version;
                const __UPGRADE: ::core::option::Option<fn(u32, &str) -> ::transactors::Result<Self>> =
                    #upgrade;

                const __HAS_INDEXES: bool = #has_indexes;

                fn __default() -> ::core::option::Option<Self> {
                    #default
                }

                fn __visit_indexes(#visitor: &mut ::transactors::__private::IndexVisitor<'_, Self>) {
                    #(#visits)*
                }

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

            #as_key
        }
    }

    /// What lets a handle be the key of an index, or a part of one.
    fn handle_as_key(&self, state: &State<'_>) -> TokenStream {
        let (name, ty, handle) = (&self.name, state.ty, state.handle());
        let (parameters, arguments, bounds) = state.generics.split_for_impl();
        let (parameters, bounds) = (state.spell(&parameters), state.spell(&bounds));
        let (handle, private) = (quote!(#handle #arguments), quote!(::transactors::__private));
        let (encoder, decoder) = (local("encoder"), local("decoder"));
        let encode =
            quote!((&self, #encoder: &mut #private::Encoder) { #encoder.text(self.0.key()) });
        quote! {
            impl #parameters #private::Encode for #handle #bounds {
                fn type_name() -> ::std::string::String {
                    ::core::convert::From::from(::core::concat!("Ref<", #name, ">"))
                }

                fn encode #encode

                fn decode(#decoder: &mut #private::Decoder<'_>) -> ::core::option::Option<Self> {
                    #decoder.handle::<#ty>()
                }
            }

            impl #parameters #private::Scalar for #handle #bounds {}

            impl #parameters ::transactors::index::Prefix<#handle> for #handle #bounds {
                fn __encode #encode
            }
        }
    }
}
