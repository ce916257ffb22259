//! libpq's parameters, from the URL, else a service file, else the environment.
//!
//! Whoever honours a parameter takes it out, and any that is left over is refused. So none can be
//! ignored by oversight.

use std::collections::BTreeMap;
use std::env::{self, VarError};
use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use super::libpq::{KNOWN, known_name};
use super::{service, url};

pub(super) struct Parameters(BTreeMap<&'static str, Parameter>);

pub(super) struct Parameter {
    name: &'static str,
    /// Never empty, and never quoted in an error.
    pub(super) value: String,
    /// Where it is from, unless that is the URL.
    origin: Option<&'static str>,
}

impl Parameters {
    pub(super) fn gather(url: &str) -> Result<Self, String> {
        let mut parameters = Self(BTreeMap::new());
        for (name, value) in url::parse(url)?.into_iter().rev() {
            parameters.default_to(name, value, None);
        }
        parameters.default_to_variable("service", "PGSERVICE")?;
        if let Some(service) = parameters.0.get("service") {
            let settings = service::read(&service.value).map_err(|why| service.refusal(why))?;
            for (name, value) in settings {
                parameters.default_to(name, value, Some("the service file"));
            }
        }
        for &(name, variable) in KNOWN {
            if let Some(variable) = variable {
                parameters.default_to_variable(name, variable)?;
            }
        }
        if env::var_os("PGREQUIRESSL").is_some_and(|on| on.as_encoded_bytes().starts_with(b"1")) {
            parameters.default_to("sslmode", "require".into(), Some("PGREQUIRESSL"));
        }
        parameters.take("service");
        Ok(parameters)
    }

    fn default_to(&mut self, name: &'static str, value: String, origin: Option<&'static str>) {
        if !value.is_empty() {
            self.0.entry(name).or_insert(Parameter { name, value, origin });
        }
    }

    fn default_to_variable(
        &mut self,
        name: &'static str,
        variable: &'static str,
    ) -> Result<(), String> {
        match env::var(variable) {
            Ok(value) => self.default_to(name, value, Some(variable)),
            Err(VarError::NotUnicode(_)) if !self.0.contains_key(name) => {
                return Err(format!("{variable} is not UTF-8"));
            }
            Err(_) => {}
        }
        Ok(())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<Parameter> {
        debug_assert!(known_name(name).is_some(), "{name}");
        self.0.remove(name)
    }

    pub(super) fn text(&mut self, name: &str) -> Option<String> {
        self.take(name).map(|parameter| parameter.value)
    }

    pub(super) fn path(&mut self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    /// As in libpq, zero or less asks for the default.
    pub(super) fn positive(&mut self, name: &str) -> Result<Option<u32>, String> {
        let number = self.integer(name)?.filter(|&number| number > 0);
        Ok(number.map(|number| number.try_into().unwrap_or(u32::MAX)))
    }

    pub(super) fn integer(&mut self, name: &str) -> Result<Option<i64>, String> {
        self.take(name).map(|number| number.parse(&number.value, "an integer")).transpose()
    }

    /// `choices` are all that can be honoured.
    pub(super) fn choice<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some(parameter) = self.take(name) else {
            return Ok(None);
        };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&parameter.value)) {
            Some(&(_, choice)) => Ok(Some(choice)),
            None => {
                let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
                Err(parameter.refusal(format_args!("can only be {} here", words.join(" or "))))
            }
        }
    }

    pub(super) fn refuse_the_rest(self) -> Result<(), String> {
        self.0.values().next().map_or(Ok(()), |left| Err(left.refusal("is not supported")))
    }
}

impl Parameter {
    /// A sentence that begins with its name.
    pub(super) fn refusal(&self, why: impl Display) -> String {
        match self.origin {
            Some(origin) => format!("`{}`, from {origin}, {why}", self.name),
            None => format!("`{}` {why}", self.name),
        }
    }

    /// Its items, of which an empty one asks for the default.
    pub(super) fn list<T: FromStr>(&self, expected: &str) -> Result<Vec<Option<T>>, String> {
        let parse = |item: &str| (!item.is_empty()).then(|| self.parse(item, expected)).transpose();
        self.value.split(',').map(parse).collect()
    }

    fn parse<T: FromStr>(&self, text: &str, expected: &str) -> Result<T, String> {
        text.trim_ascii().parse().map_err(|_| self.refusal(format_args!("is not {expected}")))
    }
}
