//! The options of the attribute.

use proc_macro2::TokenStream;
use syn::parse::Parser;
use syn::{Error, Expr, Ident, LitInt, LitStr, Path, meta};

const LONGEST_NAME: usize = 128;

#[derive(Default)]
pub(crate) struct Options {
    /// Other names of `Result`.
    pub(crate) results: Vec<Ident>,
    pub(crate) name: Option<LitStr>,
    pub(crate) version: Option<LitInt>,
    pub(crate) upgrade: Option<Expr>,
    pub(crate) must_exist: bool,
}

impl Options {
    /// Keeps what it has read before a mistake, so that the rest of the code still compiles.
    pub(crate) fn read(&mut self, tokens: TokenStream) -> syn::Result<()> {
        meta::parser(|option| {
            let is_repeated = match option.path.get_ident().map(ToString::to_string).as_deref() {
                Some("stored") => self.name.replace(option.value()?.parse()?).is_some(),
                Some("version") => self.version.replace(option.value()?.parse()?).is_some(),
                Some("upgrade") => self.upgrade.replace(option.value()?.parse()?).is_some(),
                Some("must_exist") => std::mem::replace(&mut self.must_exist, true),
                Some("result") => {
                    let alias: Path = option.value()?.parse()?;
                    self.results.extend(alias.segments.last().map(|last| last.ident.clone()));
                    false
                }
                _ => {
                    let why =
                        "the options are `result`, `stored`, `must_exist`, `version` and `upgrade`";
                    return Err(option.error(why));
                }
            };
            if is_repeated { Err(option.error("this option is given twice")) } else { Ok(()) }
        })
        .parse2(tokens.clone())?;
        self.check(&tokens)
    }

    fn check(&self, tokens: &TokenStream) -> syn::Result<()> {
        let Some(name) = &self.name else {
            let stray =
                if self.must_exist { "`must_exist` is" } else { "`version` and `upgrade` are" };
            let why = format!("{stray} for a transactor that is `stored = \"name\"`");
            let is_stray = self.must_exist || self.version.is_some() || self.upgrade.is_some();
            return if is_stray { Err(Error::new_spanned(tokens, why)) } else { Ok(()) };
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
}
