//! The syntax of libpq's URLs: `postgres://user:password@host:port,host:port/database?name=value`.

use percent_encoding::percent_decode_str;

use super::libpq::known_name;

/// The parameters that a URL sets, in order. A later one replaces an earlier one of its name.
///
/// No error quotes the URL: any part of a malformed one may be a piece of the password.
pub(super) fn parse(url: &str) -> Result<Vec<(&'static str, String)>, String> {
    let (_, rest) = url.split_once("://").ok_or("it must begin with `postgres://`")?;
    let authority_ends = rest.find('/').unwrap_or(rest.len());
    let (credentials, rest) = match rest[..authority_ends].rfind('@') {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err("a `/` in a password, or an `@` in a database, must be percent-encoded".into());
    }
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut pairs = vec![("user", user), ("password", password), ("dbname", database)];
    pairs.extend([("host", &*hosts), ("port", &*ports)]);
    pairs.extend(parse_query(query)?);
    let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    given.map(|(name, value)| Ok((name, decode(name, value)?))).collect()
}

fn parse_query(query: &str) -> Result<Vec<(&'static str, &str)>, String> {
    let mut may_be_password = query.contains('@');
    let mut pairs = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) =
            pair.split_once('=').ok_or("a parameter is not of the form `name=value`")?;
        let name = percent_decode_str(name).decode_utf8_lossy();
        pairs.push(match (&*name, value) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
            ("requiressl", "0") => ("sslmode", "prefer"),
            _ => match known_name(&name) {
                Some(name) => (name, value),
                None if value.is_empty() => continue,
                None if may_be_password => {
                    return Err(
                        "it has an unknown parameter, or a password with a `/`, `?` or `&` \
                                that is not percent-encoded"
                            .into(),
                    );
                }
                None => return Err(format!("libpq has no parameter `{}`", name.escape_debug())),
            },
        });
        may_be_password |= name.ends_with("password");
    }
    Ok(pairs)
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|bracketed| bracketed.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn decode(name: &str, encoded: &str) -> Result<String, String> {
    match percent_decode_str(encoded).decode_utf8() {
        Ok(value) if value.contains('\0') => Err(format!("`{name}` has a zero byte")),
        Ok(value) => Ok(value.into()),
        Err(_) => Err(format!("`{name}` is not UTF-8")),
    }
}
