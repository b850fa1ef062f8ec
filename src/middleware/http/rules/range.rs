//! One byte range of a whole response (RFC 9110, sections 13.1.5 and 14).

use std::ops::Range;

use http::HeaderMap;
use http::header::{CONTENT_RANGE, DATE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE};

use super::{syntax, validation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Portion {
    /// Also the answer to several ranges or an unreadable one, which a server may ignore.
    Whole,
    /// Not empty, and within the body.
    Part(Range<usize>),
    Unsatisfiable,
}

/// What `request` asks for of a 200 with the fields `response` and a body of `length` bytes.
pub(crate) fn portion(request: &HeaderMap, response: &HeaderMap, length: usize) -> Portion {
    let mut lines = request.get_all(RANGE).iter();
    match (lines.next(), lines.next()) {
        (Some(range), None) if length > 0 && if_range_holds(request, response) => {
            parse(range.as_bytes(), length).unwrap_or(Portion::Whole)
        }
        _ => Portion::Whole,
    }
}

/// Which bytes of how many a 206 holds. `None` if it has several parts, or does not know the total.
pub(crate) fn content_range(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let value = response.get(CONTENT_RANGE)?.to_str().ok()?;
    let (unit, rest) = value.split_once(' ')?;
    let (first, rest) = rest.split_once('-')?;
    let (last, total) = rest.split_once('/')?;
    let [first, last, total] = [first, last, total].map(|text| syntax::number(text.as_bytes()));
    let part = first?..last?.checked_add(1)?;
    unit.eq_ignore_ascii_case("bytes").then_some((part, total?))
}

fn parse(value: &[u8], length: usize) -> Option<Portion> {
    let (unit, set) = value.split_at_checked("bytes=".len())?;
    let mut ranges = syntax::split(set, b",");
    let range = ranges.next()?;
    if !unit.eq_ignore_ascii_case(b"bytes=") || ranges.next().is_some() {
        return None;
    }
    let position =
        |digits| syntax::number(digits).map(|n| usize::try_from(n).unwrap_or(usize::MAX));
    let dash = range.iter().position(|&byte| byte == b'-')?;
    let part = match (&range[..dash], &range[dash + 1..]) {
        ([], suffix) => length.saturating_sub(position(suffix)?)..length,
        (first, []) => position(first)?..length,
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))?
        }
    };
    Some(if part.is_empty() {
        Portion::Unsatisfiable
    } else {
        Portion::Part(part)
    })
}

/// Parts of two responses may be joined only on a strong validator.
fn if_range_holds(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(held) = request.get(IF_RANGE) else {
        return true;
    };
    if response.get(ETAG) == Some(held) {
        return !validation::is_weak(held.as_bytes());
    }
    // A date is strong once the second it names has passed.
    let dates = syntax::date(response, LAST_MODIFIED).zip(syntax::date(response, DATE));
    response.get(LAST_MODIFIED) == Some(held)
        && dates.is_some_and(|(modified, sent)| modified < sent)
}

#[cfg(test)]
mod tests {
    use super::super::testing::fields;
    use super::*;

    #[test]
    fn one_range_is_cut_to_the_body() {
        for (range, expected) in [
            ("bytes=2-4", Portion::Part(2..5)),
            ("Bytes=2-", Portion::Part(2..10)),
            ("bytes=-3", Portion::Part(7..10)),
            ("bytes=-30", Portion::Part(0..10)),
            ("bytes=9-99999999999999999999999", Portion::Part(9..10)),
            ("bytes=10-", Portion::Unsatisfiable),
            ("bytes=-0", Portion::Unsatisfiable),
            ("bytes=4-2", Portion::Whole),
            ("bytes=0-1,3-4", Portion::Whole),
            ("bytes=-", Portion::Whole),
            ("pages=1-2", Portion::Whole),
        ] {
            assert_eq!(
                portion(&fields(&format!("range: {range}")), &fields(""), 10),
                expected,
                "{range}"
            );
        }
    }

    #[test]
    fn if_range_needs_a_strong_match() {
        let holds = |held: &str, stored: &str| {
            if_range_holds(&fields(&format!("if-range: {held}")), &fields(stored))
        };
        assert!(holds("\"a\"", "etag: \"a\""));
        assert!(!holds("\"b\"", "etag: \"a\""));
        assert!(!holds("W/\"a\"", "etag: W/\"a\""));
        let noon = "Sun, 09 Sep 2001 12:00:00 GMT";
        assert!(holds(
            noon,
            &format!("last-modified: {noon}\ndate: Sun, 09 Sep 2001 12:00:01 GMT")
        ));
        assert!(!holds(
            noon,
            &format!("last-modified: {noon}\ndate: {noon}")
        ));
    }
}
