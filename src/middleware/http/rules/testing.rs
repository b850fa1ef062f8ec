//! Shorthand for the tests of the rules.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::Timestamp;
use super::freshness::Timing;
use super::head::{Head, Refusal, Settings};

/// Sun, 09 Sep 2001 01:46:40 GMT.
pub(crate) const T0: Timestamp = secs(1_000_000_000);

/// An exchange that took no time, at [`T0`].
pub(crate) const INSTANT: Timing = Timing {
    requested: T0,
    received: T0,
};

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Parses `name: value` lines.
pub(crate) fn fields(lines: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (
            name.parse::<HeaderName>().unwrap(),
            value.trim().parse::<HeaderValue>().unwrap(),
        )
    };
    lines.lines().map(field).collect()
}

pub(crate) fn admit(request: &str, status: u16, response: &str) -> Result<Head, Refusal> {
    let status = StatusCode::from_u16(status).unwrap();
    Head::admit(
        &Settings::default(),
        (&fields(request)).into(),
        status,
        &fields(response),
        INSTANT,
    )
}

/// A stored 200 with these fields.
pub(crate) fn head(response: &str) -> Head {
    admit("", 200, response).unwrap()
}
