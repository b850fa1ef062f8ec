//! Which responses are stored (section 3).

use std::time::Duration;

use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, DATE, EXPIRES, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::{Directives, Seconds};
use super::fields::{MAX_LINES, add_placeholders, is_hop_by_hop, shareable_fields};
use super::freshness::{Freshness, Timing};
use super::stale::StaleRules;
use super::tags::TagFields;
use super::vary::{Presented, Selector};
use super::{Timestamp, syntax, targeted, validation};

/// The user's choices about what is stored.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) default_ttl: Option<Duration>,
    pub(crate) allow_set_cookie: bool,
    /// Whether what is stored outlives the process, and so must hold no trace of a credential.
    pub(crate) persistent: bool,
    /// The target list of RFC 9213.
    pub(crate) targeted_fields: Vec<HeaderName>,
    pub(crate) tag_fields: TagFields,
    pub(crate) stale: StaleRules,
}

/// Why a response is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Status,
    NoStore,
    Private,
    Authorization,
    SetCookie,
    Vary,
    Stream,
    NoLifetime,
    TooLarge,
    BuffersFull,
    Tags,
}

/// All of a stored response but its body. It holds nothing that belongs to one client.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Head {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// The targeted field that the directives are from, if they are not from `Cache-Control`.
    pub(crate) targeted: Option<HeaderName>,
    /// Parsed from `headers`.
    pub(crate) directives: Directives,
    /// Whether requests with `Authorization` may have it. A validation cannot turn this on.
    pub(crate) serves_authorized: bool,
    pub(crate) freshness: Freshness,
    pub(crate) selector: Selector,
}

impl Head {
    /// Decides whether the response to `presented` may be shared.
    pub(crate) fn admit(
        settings: &Settings,
        presented: Presented<'_>,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<Self, Refusal> {
        let request = presented.headers;
        let (targeted, directives) = match targeted::select(&settings.targeted_fields, headers) {
            Some((name, directives)) => (Some(name), directives),
            None => (None, Directives::parse(headers)),
        };
        let refuse_if = |condition, refusal| if condition { Err(refusal) } else { Ok(()) };
        refuse_if(answers_one_request(status), Refusal::Status)?;
        if directives.must_understand {
            refuse_if(status.canonical_reason().is_none(), Refusal::Status)?;
        } else {
            refuse_if(directives.no_store, Refusal::NoStore)?;
        }
        refuse_if(directives.private, Refusal::Private)?;
        // Stored without these two, a response would lose the limits they put on it.
        let control = targeted.cloned().unwrap_or(CACHE_CONTROL);
        refuse_if(is_hop_by_hop(headers, &control), Refusal::NoStore)?;
        refuse_if(is_hop_by_hop(headers, &VARY), Refusal::Vary)?;
        let authorized = request.contains_key(AUTHORIZATION);
        refuse_if(
            authorized && !directives.shares_authorized(),
            Refusal::Authorization,
        )?;
        refuse_if(
            headers.contains_key(SET_COOKIE) && !settings.allow_set_cookie,
            Refusal::SetCookie,
        )?;
        refuse_if(headers.len() > MAX_LINES, Refusal::TooLarge)?;
        // No purge could find it by a tag that was left out.
        let loses_tags =
            (settings.tag_fields.names().iter()).any(|name| is_hop_by_hop(headers, name));
        refuse_if(
            loses_tags || !settings.tag_fields.fit([headers]),
            Refusal::Tags,
        )?;
        refuse_if(has_media_type(headers, ENDLESS), Refusal::Stream)?;
        let selector = Selector::of(headers, presented).ok_or(Refusal::Vary)?;
        refuse_if(
            settings.persistent && selector.covers_credentials(request),
            Refusal::Vary,
        )?;
        let policy = (&directives, targeted.is_some());
        let freshness = Freshness::of(status, headers, policy, settings.default_ttl, timing)
            .ok_or(Refusal::NoLifetime)?;
        // The RFC would let `max-age=0, must-revalidate` or `s-maxage=0` be shared, but their authors
        // mean the opposite, and a validator that two users' pages have in common would swap them.
        refuse_if(
            authorized && !directives.public && freshness.lifetime.is_zero(),
            Refusal::Authorization,
        )?;

        let mut headers = shareable_fields(headers);
        headers
            .entry(DATE)
            .or_insert_with(|| syntax::format_date(timing.received));
        add_placeholders(&mut headers);
        let head = Self {
            status,
            headers,
            targeted: targeted.cloned(),
            directives,
            serves_authorized: directives.shares_authorized(),
            freshness,
            selector,
        };
        let as_stated = StaleRules {
            despite_s_maxage: settings.stale.despite_s_maxage,
            ..StaleRules::default()
        };
        let usable =
            !directives.no_cache && !head.time_to_keep(timing.received, &as_stated).is_zero();
        refuse_if(!usable && !head.has_validator(), Refusal::NoLifetime)?;
        Ok(head)
    }

    pub(crate) fn has_validator(&self) -> bool {
        validation::has_validator(&self.headers)
    }

    /// Whether the lifetime is the origin's word, and not the default or a guess.
    pub(crate) fn states_lifetime(&self) -> bool {
        let has_expires = self.targeted.is_none() && self.headers.contains_key(EXPIRES);
        has_expires
            || self
                .directives
                .s_maxage
                .or(self.directives.max_age)
                .is_some()
    }

    /// Whether its media type is one that live feeds use, though a body of that type may well end.
    pub(crate) fn may_be_live(&self) -> bool {
        has_media_type(&self.headers, RECORD_STREAMS)
    }

    /// Its own `stale-if-error`, or else the default one.
    ///
    /// The default is not for an error, nor for a response that was never to be served unvalidated.
    pub(crate) fn stale_if_error(&self, rules: &StaleRules) -> Option<Duration> {
        let is_eligible = !self.freshness.lifetime.is_zero() && !self.status.is_server_error();
        let stated = self.directives.stale_if_error.map(Seconds::get);
        stated.or(rules.default_if_error.filter(|_| is_eligible))
    }

    /// How much longer the response is worth its space.
    pub(crate) fn time_to_keep(&self, now: Timestamp, rules: &StaleRules) -> Duration {
        let if_error = self
            .stale_if_error(rules)
            .filter(|_| !rules.forbid(&self.directives));
        let granted = rules.while_revalidating(&self.directives).max(if_error);
        let grace = granted.unwrap_or_default().max(rules.keep);
        // What came stale can still be validated, so its grace runs from arrival.
        let overdue = if self.has_validator() {
            rules.keep
        } else {
            Duration::ZERO
        };
        let by_lifetime = self.freshness.lifetime.saturating_add(grace);
        let by_arrival = self.freshness.initial_age.saturating_add(overdue);
        by_lifetime
            .max(by_arrival)
            .saturating_sub(self.freshness.age(now))
    }
}

/// Statuses that depend on more of the request than its URL, and those RFC 6585 keeps from caches.
fn answers_one_request(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        ..200 | 206 | 304 | 407 | 412 | 416 | 428 | 429 | 431 | 511
    )
}

const ENDLESS: &[&str] = &["text/event-stream", "multipart/x-mixed-replace"];

const RECORD_STREAMS: &[&str] = &[
    "application/json-seq",
    "application/jsonl",
    "application/ndjson",
    "application/stream+json",
    "application/x-ndjson",
];

fn has_media_type(headers: &HeaderMap, among: &[&str]) -> bool {
    let media_type = headers
        .get(CONTENT_TYPE)
        .and_then(|v| syntax::split(v.as_bytes(), b";").next());
    media_type.is_some_and(|media_type| {
        let is_it = |listed: &&str| media_type.eq_ignore_ascii_case(listed.as_bytes());
        among.iter().any(is_it)
    })
}

#[cfg(test)]
mod tests {
    use super::super::testing::{INSTANT, T0, admit, fields, head, secs};
    use super::*;

    #[test]
    fn each_refusal_has_its_cause() {
        for (request, status, more, refusal) in [
            ("", 206, "", Refusal::Status),
            ("", 429, "", Refusal::Status),
            ("", 599, ", must-understand", Refusal::Status),
            ("", 200, ", No-Store", Refusal::NoStore),
            ("", 200, "\nconnection: Cache-Control", Refusal::NoStore),
            ("", 200, ", public, private", Refusal::Private),
            ("authorization: x", 200, "", Refusal::Authorization),
            ("", 200, "\nset-cookie: a=b", Refusal::SetCookie),
            ("", 200, "\nvary: a, *", Refusal::Vary),
            (
                "",
                200,
                "\ncontent-type: Text/Event-Stream; charset=utf-8",
                Refusal::Stream,
            ),
            ("", 200, ", no-cache", Refusal::NoLifetime),
            ("", 200, "\nage: 60", Refusal::NoLifetime),
        ] {
            let response = format!("cache-control: max-age=60{more}");
            assert_eq!(
                admit(request, status, &response),
                Err(refusal),
                "{response}"
            );
        }
    }

    #[test]
    fn three_directives_share_a_response_to_authorization() {
        for directive in ["public", "must-revalidate", "s-maxage=5"] {
            let response = format!("cache-control: max-age=5, {directive}");
            assert!(
                admit("authorization: x", 200, &response).is_ok(),
                "{directive}"
            );
        }
    }

    #[test]
    fn must_understand_overrides_no_store_for_a_known_status() {
        assert!(
            admit(
                "",
                200,
                "cache-control: max-age=5, no-store, must-understand"
            )
            .is_ok()
        );
    }

    #[test]
    fn fields_of_one_connection_or_client_are_left_out() {
        let settings = Settings {
            allow_set_cookie: true,
            ..Settings::default()
        };
        let response =
            fields("etag: \"1\"\nconnection: A\na: 1\nb: 2\nb: 3\nset-cookie: s=1\nte: x");
        let head = Head::admit(
            &settings,
            (&fields("")).into(),
            StatusCode::OK,
            &response,
            INSTANT,
        )
        .unwrap();
        let expected =
            "etag: \"1\"\nb: 2\nb: 3\nage: 0\ncache-status: \ndate: Sun, 09 Sep 2001 01:46:40 GMT";
        assert_eq!(head.headers, fields(expected));
    }

    #[test]
    fn a_persistent_store_takes_nothing_selected_by_a_credential() {
        let settings = Settings {
            persistent: true,
            ..Settings::default()
        };
        let response = fields("cache-control: public, max-age=5\nvary: Authorization");
        let admit = |request| {
            Head::admit(
                &settings,
                (&fields(request)).into(),
                StatusCode::OK,
                &response,
                INSTANT,
            )
        };
        assert_eq!(admit("authorization: x"), Err(Refusal::Vary));
        assert!(admit("").is_ok());
    }

    #[test]
    fn a_response_is_kept_for_its_lifetime_and_its_longest_grace() {
        let rules = StaleRules {
            keep: secs(10),
            ..StaleRules::default()
        };
        let kept = |lines| head(lines).time_to_keep(T0 + secs(1), &rules).as_secs();
        assert_eq!(kept("cache-control: max-age=5"), 14);
        assert_eq!(kept("cache-control: max-age=5, stale-if-error=100"), 104);
        assert_eq!(kept("cache-control: max-age=5\nage: 900\netag: \"1\""), 9);
    }
}
