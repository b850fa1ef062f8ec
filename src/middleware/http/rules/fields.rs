//! Which fields of a response are stored (section 3.1).

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::syntax;

/// The most field lines of a response that is stored. Each 304 may add some, and a `HeaderMap`
/// panics when it is full.
pub(crate) const MAX_LINES: usize = 1000;

/// Fields that belong to one connection or one client.
const NEVER_STORED: [&str; 12] = [
    "authentication-info",
    "authorization",
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "set-cookie",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// A copy of `fields` without those of one connection or client.
///
/// The values are copied too: a parser's are slices that would keep its whole buffer alive.
pub(crate) fn shareable_fields(fields: &HeaderMap) -> HeaderMap {
    let listed: Vec<_> = syntax::list(fields, CONNECTION)
        .flat_map(HeaderName::from_bytes)
        .collect();
    let copy = |(name, value): (&HeaderName, &HeaderValue)| {
        let mut copy = HeaderValue::from_bytes(value.as_bytes()).ok()?;
        copy.set_sensitive(value.is_sensitive());
        Some((name.clone(), copy))
    };
    let shareable =
        |name: &HeaderName| !NEVER_STORED.contains(&name.as_str()) && !listed.contains(name);
    fields
        .iter()
        .filter(|(name, _)| shareable(name))
        .filter_map(copy)
        .collect()
}

pub(super) fn is_hop_by_hop(headers: &HeaderMap, name: &HeaderName) -> bool {
    syntax::list(headers, CONNECTION).any(|listed| listed.eq_ignore_ascii_case(name.as_ref()))
}
