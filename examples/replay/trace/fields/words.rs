//! Lines whose fields have spaces between them: plain columns, `name=value` pairs and access logs.

use super::super::lines::is_space;

/// Numbered as `awk` numbers them, up to the bytes. A log's own further fields follow.
pub(super) const ACCESS_LOG_FIELDS: [&str; 12] = [
    "client", "identity", "user", "time", "zone", "method", "path", "protocol", "status", "bytes",
    "referer", "agent",
];

/// Splits at spaces that are not within quotes, and keeps the quotes.
fn quoted_words(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(is_space);
        let (mut quoted, mut escaped) = (false, false);
        let end = rest.find(|c| {
            quoted ^= c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            !quoted && is_space(c)
        });
        let word;
        (word, rest) = rest.split_at(end.unwrap_or(rest.len()));
        (!word.is_empty()).then_some(word)
    })
}

fn unquote(word: &str) -> &str {
    let inner = word
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    inner.unwrap_or(word)
}

pub(super) fn split(line: &str) -> impl Iterator<Item = &str> {
    quoted_words(line).map(unquote)
}

/// The words of the form `name=value`.
pub(in super::super) fn pairs(line: &str) -> impl Iterator<Item = (&str, &str)> {
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_-.".contains(c))
    };
    let pairs = quoted_words(line).filter_map(|word| word.split_once('='));
    pairs
        .filter(move |(name, _)| is_name(name))
        .map(|(name, value)| (name, unquote(value)))
}

/// The fields of `client identity user [time zone] "method path protocol" status bytes ...`.
pub(in super::super) fn access_log(line: &str) -> Option<Vec<&str>> {
    let (before, after) = line.split_once("] ")?;
    let (who, when) = before.rsplit_once('[')?;
    let (time, zone) = when.split_once(' ').unwrap_or((when, ""));
    // A virtual host or a list of proxies may come first.
    let mut who = who.split_whitespace().rev();
    let [user, identity, client] = [(); 3].map(|()| who.next().unwrap_or_default());

    let mut rest = quoted_words(after);
    let request = rest.next()?.strip_prefix('"')?.strip_suffix('"')?;
    // What is no HTTP request has no path, and so no key.
    let (method, target) = request.split_once(' ').unwrap_or((request, ""));
    let (path, protocol) = match target.rsplit_once(' ') {
        Some((path, protocol)) if protocol.starts_with("HTTP/") => (path, protocol),
        _ => (target, ""),
    };
    let status = rest.next().filter(|status| status.parse::<u16>().is_ok())?;
    let known = [
        client, identity, user, time, zone, method, path, protocol, status,
    ];
    Some(known.into_iter().chain(rest.map(unquote)).collect())
}
