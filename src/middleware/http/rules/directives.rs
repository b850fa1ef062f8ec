//! `Cache-Control` (section 5.2, and RFC 5861).

use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, PRAGMA};

use super::syntax;

/// The directives of one request or response.
///
/// Doubt resolves towards less caching: an unreadable or contradicted number counts as zero, and
/// `private` or `no-cache` with a list of fields counts for the whole response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Directives {
    pub(crate) max_age: Option<Seconds>,
    pub(crate) s_maxage: Option<Seconds>,
    pub(crate) max_stale: Option<Seconds>,
    pub(crate) min_fresh: Option<Seconds>,
    pub(crate) stale_while_revalidate: Option<Seconds>,
    pub(crate) stale_if_error: Option<Seconds>,
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
}

/// The argument of a directive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seconds(u32);

impl Seconds {
    /// Capped at 2^31, as section 1.2.2 asks.
    pub(crate) fn new(seconds: u64) -> Self {
        Self(seconds.min(1 << 31) as u32)
    }

    pub(crate) fn get(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl Directives {
    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for line in headers.get_all(CACHE_CONTROL) {
            // A semicolon is a common slip for a comma, and must not hide a `private`.
            syntax::split(line.as_bytes(), b",;").for_each(|member| directives.add(member));
        }
        directives
    }

    /// As [`Self::parse`], with HTTP/1.0's `Pragma: no-cache` when nothing newer is said.
    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(CACHE_CONTROL) {
            return Self::parse(headers);
        }
        let no_cache = syntax::list(headers, PRAGMA).any(|p| p.eq_ignore_ascii_case(b"no-cache"));
        Self {
            no_cache,
            ..Self::default()
        }
    }

    fn add(&mut self, member: &[u8]) {
        let name_end = member.iter().position(|byte| b"= \t".contains(byte));
        let (name, rest) = member.split_at(name_end.unwrap_or(member.len()));
        let set = |slot: &mut Option<Seconds>| {
            let seconds = Seconds(argument(rest).unwrap_or(0));
            *slot = Some(if slot.is_none_or(|earlier| earlier == seconds) {
                seconds
            } else {
                Seconds(0)
            });
        };
        let mut buffer = [0; "stale-while-revalidate".len()];
        let Some(lowercase) = buffer.get_mut(..name.len()) else {
            return;
        };
        lowercase.copy_from_slice(name);
        lowercase.make_ascii_lowercase();
        match &*lowercase {
            b"max-age" => set(&mut self.max_age),
            b"s-maxage" => set(&mut self.s_maxage),
            b"max-stale" if rest.is_empty() => self.max_stale = Some(Seconds(u32::MAX)),
            b"max-stale" => set(&mut self.max_stale),
            b"min-fresh" => set(&mut self.min_fresh),
            b"stale-while-revalidate" => set(&mut self.stale_while_revalidate),
            b"stale-if-error" => set(&mut self.stale_if_error),
            b"no-cache" => self.no_cache = true,
            b"no-store" => self.no_store = true,
            b"private" => self.private = true,
            b"public" if rest.is_empty() => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }

    /// Whether a response may be shared although its request had `Authorization` (section 3.5).
    pub(crate) fn shares_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// Whether a response must never be served stale (section 4.2.4).
    pub(crate) fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }
}

/// Reads `=5` or `="5"`.
fn argument(rest: &[u8]) -> Option<u32> {
    match rest {
        [b'=', b'"', digits @ .., b'"'] | [b'=', digits @ ..] => syntax::delta_seconds(digits),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::fields;
    use super::*;

    fn parse(value: &str) -> Directives {
        Directives::parse(&fields(&format!("cache-control: {value}")))
    }

    #[test]
    fn private_is_seen_however_it_is_written() {
        for value in [
            "Private",
            "max-age=5\ncache-control: PRIVATE",
            "max-age=5; private",
            "private=\"x-user\"",
            "private max-age=5",
            "note=\"unclosed, private",
        ] {
            assert!(parse(value).private, "{value}");
        }
        assert!(!parse("note=\"a, private\", privateer").private);
    }

    #[test]
    fn a_doubtful_number_is_zero() {
        for (value, seconds) in [
            ("max-age=5", 5),
            ("max-age=\"5\"", 5),
            ("max-age=5, max-age=5", 5),
            ("max-age=5, max-age=6", 0),
            ("max-age=-5", 0),
            ("max-age='5'", 0),
            ("max-age = 5", 0),
            ("max-age", 0),
        ] {
            assert_eq!(parse(value).max_age, Some(Seconds(seconds)), "{value}");
        }
    }

    #[test]
    fn pragma_counts_only_without_cache_control() {
        assert!(Directives::of_request(&fields("pragma: no-cache")).no_cache);
        assert!(!Directives::of_request(&fields("pragma: no-cache\ncache-control: x")).no_cache);
    }
}
