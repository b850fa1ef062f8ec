//! What an answer from the origin says about the stored response that it was asked for in place of.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, StatusCode};

use super::Timestamp;
use super::head::Head;

/// Whether an answer with `status`, if it can be stored, takes the place of `stored`.
///
/// Anyone can draw an error with a request of their own making, and must not spoil what the others get.
pub(crate) fn replaces(status: StatusCode, stored: &Head, now: Timestamp) -> bool {
    match status.as_u16() {
        _ if status == stored.status => true,
        ..=399 | 404 | 410 => true,
        401 | 403 | 451 | 500.. => stored.freshness.staleness(now).is_some(),
        _ => false,
    }
}

/// Whether an answer with `status` that cannot be stored shows that `stored` is out of date.
pub(crate) fn removes(
    status: StatusCode,
    stored: &Head,
    request: &HeaderMap,
    now: Timestamp,
) -> bool {
    let may_be_personal =
        request.contains_key(AUTHORIZATION) || (request.contains_key(COOKIE) && !is_gone(status));
    let is_of_everyone = !may_be_personal || stored.selector.covers_credentials(request);
    !is_trouble(status) && !is_partial(status) && is_of_everyone && replaces(status, stored, now)
}

/// Whether the origin is failing or overloaded. That passes, and says nothing of the URL.
pub(crate) fn is_trouble(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

/// Whether the status tells nothing of what the next request for the URL will get.
pub(crate) fn is_one_off(status: StatusCode) -> bool {
    is_partial(status) || (status.is_client_error() && !is_gone(status))
}

fn is_gone(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// Whether the status answers a request's range or conditions.
fn is_partial(status: StatusCode) -> bool {
    matches!(status.as_u16(), 206 | 304 | 416)
}

#[cfg(test)]
mod tests {
    use super::super::testing::{T0, fields, head, secs};
    use super::*;

    #[test]
    fn only_what_speaks_of_the_url_displaces_a_response() {
        let stored = head("cache-control: max-age=10");
        for (status, request, age, expected) in [
            (200, "", 0, (true, true)),
            (404, "", 0, (true, true)),
            (403, "", 0, (false, false)),
            (403, "", 20, (true, true)),
            (400, "", 20, (false, false)),
            (503, "", 0, (false, false)),
            (503, "", 20, (true, false)),
            (200, "cookie: a", 20, (true, false)),
            (404, "cookie: a", 20, (true, true)),
            (404, "authorization: a", 20, (true, false)),
        ] {
            let (status, now) = (StatusCode::from_u16(status).unwrap(), T0 + secs(age));
            let removed = removes(status, &stored, &fields(request), now);
            let found = (replaces(status, &stored, now), removed);
            assert_eq!(found, expected, "{status} {request} {age}");
        }
    }
}
