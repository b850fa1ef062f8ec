//! Conditional requests, sent and received (section 4.3, and RFC 9110, section 13).

use std::collections::HashSet;

use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, LAST_MODIFIED, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::fields::MAX_LINES;
use super::{Timestamp, syntax};

pub(crate) fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(IF_NONE_MATCH) || request.contains_key(IF_MODIFIED_SINCE)
}

/// Whether the client already has this response, and so gets a 304.
pub(crate) fn is_not_modified(
    request: &HeaderMap,
    status: StatusCode,
    response: &HeaderMap,
) -> bool {
    if !matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
        return false;
    }
    if request.contains_key(IF_NONE_MATCH) {
        let tag = response.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        return syntax::list(request, IF_NONE_MATCH)
            .any(|held| held == b"*" || Some(opaque(held)) == tag);
    }
    syntax::date(request, IF_MODIFIED_SINCE).is_some_and(|since| {
        let field = if response.contains_key(LAST_MODIFIED) {
            LAST_MODIFIED
        } else {
            DATE
        };
        syntax::date(response, field).is_some_and(|modified| modified <= since)
    })
}

/// Removes the fields that describe a body, which a 304 does not have.
pub(crate) fn strip_for_not_modified(response: &mut HeaderMap) {
    for name in [
        "content-encoding",
        "content-language",
        "content-length",
        "content-range",
        "content-type",
        "trailer",
    ] {
        response.remove(name);
    }
}

/// Removes the conditions that would draw a 304.
pub(crate) fn strip_conditions(request: &mut HeaderMap) {
    request.remove(IF_NONE_MATCH);
    request.remove(IF_MODIFIED_SINCE);
}

/// Replaces the client's conditions with ones that validate `stored`.
pub(crate) fn ask_about(stored: &HeaderMap, request: &mut HeaderMap) {
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        match stored.get(validator) {
            Some(value) => request.insert(condition, value.clone()),
            None => request.remove(condition),
        };
    }
}

/// Whether a 304, or a 200 to a HEAD, speaks of the representation in `stored` (section 4.3.4).
pub(crate) fn confirms(update: &HeaderMap, stored: &HeaderMap) -> bool {
    match (update.get(ETAG), stored.get(ETAG)) {
        _ if update.len() > MAX_LINES => false,
        (Some(new), Some(old)) if is_weak(new.as_bytes()) => {
            opaque(new.as_bytes()) == opaque(old.as_bytes())
        }
        (Some(new), Some(old)) => new == old,
        (Some(_), None) => false,
        (None, _) => update
            .get(LAST_MODIFIED)
            .is_none_or(|new| Some(new) == stored.get(LAST_MODIFIED)),
    }
}

/// Whether the two have the same `ETag` but for its strength, and so the same meaning.
pub(crate) fn is_equivalent(update: &HeaderMap, stored: &HeaderMap) -> bool {
    let tags = update.get(ETAG).zip(stored.get(ETAG));
    tags.is_some_and(|(new, old)| opaque(new.as_bytes()) == opaque(old.as_bytes()))
}

/// The fields of `stored` as brought up to date by `update` (section 3.2).
///
/// `Vary` only grows. The body was made for the fields that it first named, and a layer that adds
/// one of them to full responses often skips a 304.
pub(crate) fn updated(stored: &HeaderMap, update: &HeaderMap, received: Timestamp) -> HeaderMap {
    let describes_stored_bytes = |name: &HeaderName| {
        [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE].contains(name)
            || matches!(
                name.as_str(),
                "content-digest" | "content-md5" | "transfer-encoding"
            )
    };
    let mut merged = stored.clone();
    // The old ones would make the validated response look as old as before.
    merged.remove(AGE);
    merged.insert(DATE, syntax::format_date(received));
    let fields = update
        .iter()
        .filter(|(name, _)| !describes_stored_bytes(name));
    merged.extend(
        fields
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect::<HeaderMap>(),
    );
    let named: HashSet<_> = syntax::list(&merged, VARY)
        .map(<[u8]>::to_ascii_lowercase)
        .collect();
    let dropped: Vec<_> = syntax::list(stored, VARY)
        .filter(|name| !named.contains(&name.to_ascii_lowercase()))
        .collect();
    if !dropped.is_empty() {
        let names = HeaderValue::from_bytes(&dropped.join(&b", "[..]));
        merged.append(VARY, names.unwrap_or(HeaderValue::from_static("*")));
    }
    merged
}

pub(crate) fn is_weak(tag: &[u8]) -> bool {
    tag.starts_with(b"W/")
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

#[cfg(test)]
mod tests {
    use super::super::testing::{T0, fields};
    use super::*;

    const NOON: &str = "Sun, 09 Sep 2001 12:00:00 GMT";
    const EARLIER: &str = "Sun, 09 Sep 2001 11:00:00 GMT";

    #[test]
    fn tags_compare_weakly_and_come_before_dates() {
        let stored = fields(&format!("etag: W/\"a,b\"\nlast-modified: {NOON}"));
        let check = |request: &str| is_not_modified(&fields(request), StatusCode::OK, &stored);
        assert!(check("if-none-match: \"x\", \"a,b\""));
        assert!(check("if-none-match: *"));
        assert!(check(&format!("if-modified-since: {NOON}")));
        assert!(!check(&format!("if-modified-since: {EARLIER}")));
        assert!(!check(&format!(
            "if-none-match: \"x\"\nif-modified-since: {NOON}"
        )));
        assert!(!check("if-modified-since: soon"));
        assert!(!is_not_modified(
            &fields("if-none-match: *"),
            StatusCode::NOT_FOUND,
            &stored
        ));
    }

    #[test]
    fn none_of_the_clients_conditions_reach_the_origin_beside_ours() {
        let mut request = fields("if-none-match: \"theirs\"\naccept: x");
        ask_about(&fields(&format!("last-modified: {NOON}")), &mut request);
        assert_eq!(
            request,
            fields(&format!("accept: x\nif-modified-since: {NOON}"))
        );
    }

    #[test]
    fn an_update_must_name_the_stored_representation() {
        let check = |update: &str, stored: &str| confirms(&fields(update), &fields(stored));
        assert!(check("", "etag: \"a\""));
        assert!(check("etag: W/\"a\"", "etag: \"a\""));
        assert!(!check("etag: \"a\"", "etag: W/\"a\""));
        assert!(!check("etag: \"b\"", "etag: \"a\""));
        assert!(!check(
            &format!("last-modified: {NOON}"),
            &format!("last-modified: {EARLIER}")
        ));
    }

    #[test]
    fn an_update_replaces_whole_fields_but_not_those_of_the_body() {
        let stored = fields("a: 1\na: 2\nb: 1\ncontent-length: 5\nage: 9");
        let merged = updated(
            &stored,
            &fields("a: 3\na: 4\ncontent-length: 0\ncontent-encoding: br"),
            T0,
        );
        assert_eq!(
            merged,
            fields("a: 3\na: 4\nb: 1\ncontent-length: 5\ndate: Sun, 09 Sep 2001 01:46:40 GMT")
        );
    }
}
