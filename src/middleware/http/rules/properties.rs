//! Seeded property tests over the rules as a whole.

use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::directives::Directives;
use super::head::{Head, Settings};
use super::ignored::Names;
use super::range::{Portion, portion};
use super::reuse::{Reuse, covers_error, reuse};
use super::stale::StaleRules;
use super::target::Target;
use super::testing::{INSTANT, T0, admit, fields, head, secs};
use super::validation;
use super::vary::{Matcher, Selector};

#[rustfmt::skip]
const NAMES: &[&str] = &[
    "age", "cache-control", "connection", "content-length", "content-location", "content-type",
    "date", "etag", "expires", "host", "if-modified-since", "if-none-match", "if-range",
    "last-modified", "location", "pragma", "range", "vary",
];

#[rustfmt::skip]
const FRAGMENTS: &[&str] = &[
    "max-age=", "s-maxage=", "max-stale", "min-fresh=", "stale-if-error=", "public", "bytes=", "W/",
    "\"", "\\", ",", ";", "=", "-", " ", "\t", "*", "/", "//", "..", "?", "#", ":", "é", "0", "7",
    "18446744073709551616", "Fri, 31 Dec 9999 23:59:59 GMT", "Thu, 01 Jan 1970 00:00:00 GMT", "Sunday, ",
];

/// Fields that the rules read, with values made of pieces of their syntax.
fn garbled() -> impl Strategy<Value = HeaderMap> {
    let value = vec(select(FRAGMENTS), 0..5).prop_map(|pieces| pieces.concat());
    let field = (select(NAMES), value).prop_map(|(name, value)| {
        (
            HeaderName::from_static(name),
            HeaderValue::from_bytes(value.as_bytes()).unwrap(),
        )
    });
    vec(field, 0..10).prop_map(HeaderMap::from_iter)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(9111),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn garbled_fields_give_sane_answers(request in garbled(), response in garbled(), length in 0..9usize) {
        if let Portion::Part(part) = portion(&request, &response, length) {
            prop_assert!(part.start < part.end && part.end <= length);
        }
        if validation::is_not_modified(&request, StatusCode::OK, &response) {
            prop_assert!(validation::is_conditional(&request));
        }
        let merged = validation::updated(&response, &request, T0);
        prop_assert_eq!(merged.get("content-length"), response.get("content-length"));
        if let Ok(head) = Head::admit(&Settings::default(), (&request).into(), StatusCode::OK, &response, INSTANT) {
            prop_assert!(Matcher::new((&request).into()).matches(&head.selector));
            prop_assert_eq!(head.directives, Directives::parse(&head.headers));
            let (asked, end_of_time) = (Directives::of_request(&request), secs(u64::MAX));
            prop_assert_eq!(reuse(&head, &asked, &StaleRules::default(), end_of_time), Reuse::No);
            prop_assert!(!covers_error(&head, &asked, &StaleRules::default(), end_of_time));
        }
        let mut message = Request::get("/a/b").body(()).unwrap();
        *message.headers_mut() = request;
        if let Some(target) = Target::of(&message, &Names::default()) {
            let origin = target.as_str().strip_suffix("a/b").unwrap();
            prop_assert_eq!(origin.matches('/').count(), 3);
            let host = |url: &str| url.split('/').nth(2).map(|h| h.replace(":443", "").replace(":80", ""));
            for other in target.changed(&response, &Names::default()) {
                prop_assert_eq!(host(other.as_str()), host(origin));
            }
        }
    }

    #[test]
    fn no_other_field_outweighs_private(mut response in garbled(), word in "[pP][rR][iI][vV][aA][tT][eE]") {
        response.append("cache-control", word.parse().unwrap());
        let settings = Settings { default_ttl: Some(secs(60)), ..Settings::default() };
        prop_assert!(Head::admit(&settings, (&fields("")).into(), StatusCode::OK, &response, INSTANT).is_err());
    }

    #[test]
    fn a_response_is_reused_exactly_while_its_age_is_under_its_lifetime(
        lifetime in 0..40u64, age in 0..20u64, stay in 0..20u64,
    ) {
        let head = head(&format!("etag: \"1\"\ncache-control: max-age={lifetime}\nage: {age}"));
        let reused = reuse(&head, &Directives::default(), &StaleRules::default(), T0 + secs(stay)) == Reuse::Yes;
        prop_assert_eq!(reused, age + stay < lifetime);
    }

    #[test]
    fn the_order_and_lines_of_directives_mean_nothing(
        members in Just(vec!["max-age=5", "Public", "x=\"a, private\"", "stale-if-error=7"]).prop_shuffle(),
        separator in select(&[",", " , ", "\ncache-control: "][..]),
    ) {
        let stored = admit("authorization: x", 200, &format!("cache-control: {}", members.join(separator)));
        let plain = head("cache-control: public, max-age=5, stale-if-error=7");
        prop_assert_eq!(stored.unwrap().directives, plain.directives);
    }

    #[test]
    fn a_variant_matches_exactly_the_requests_with_its_values(
        first in vec(proptest::option::of("[x:]{0,2}"), 2), second in vec(proptest::option::of("[x:]{0,2}"), 2),
    ) {
        let request = |values: &[Option<String>]| {
            let lines = values.iter().zip(["a", "b"]).filter_map(|(v, name)| Some(format!("{name}: {}\n", v.as_ref()?)));
            fields(&lines.collect::<String>())
        };
        let selector = Selector::of(&fields("vary: b, a"), (&request(&first)).into()).unwrap();
        prop_assert_eq!(Matcher::new((&request(&second)).into()).matches(&selector), first == second);
    }
}
