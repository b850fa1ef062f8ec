//! Targeted cache control, such as `CDN-Cache-Control` (RFC 9213).

use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser, Version};

use super::directives::{Directives, Seconds};

/// The first field on the target list that has a valid value, and its directives (section 2.2).
pub(crate) fn select<'a>(
    targets: &'a [HeaderName],
    response: &HeaderMap,
) -> Option<(&'a HeaderName, Directives)> {
    targets
        .iter()
        .find_map(|name| Some((name, parse(response, name)?)))
}

/// Returns `None` if the field is absent, empty or invalid, and so must be ignored (section 2.1).
///
/// A directive with a value of the wrong type makes the field invalid, so that `Cache-Control`
/// decides and not half of what the origin meant. A prohibition beside it still counts.
pub(crate) fn parse(response: &HeaderMap, name: &HeaderName) -> Option<Directives> {
    let lines: Vec<_> = response.get_all(name).iter().map(AsRef::as_ref).collect();
    let value: Vec<u8> = lines.join(&b", "[..]);
    let parser = Parser::new(&value).with_version(Version::Rfc8941);
    let members: Dictionary = parser.parse().ok()?;
    let mut directives = Directives::default();
    let mut is_valid = !members.is_empty();
    for (key, member) in &members {
        let value = match member {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        };
        is_valid &= add(&mut directives, key.as_str(), value);
    }
    let prohibits = directives.no_store || directives.no_cache || directives.private;
    (is_valid || prohibits).then_some(directives)
}

/// Returns whether the value has the directive's type. An unknown directive may have any.
fn add(directives: &mut Directives, name: &str, value: Option<&BareItem>) -> bool {
    let is_true = matches!(value, Some(BareItem::Boolean(true)));
    let names_fields = matches!(value, Some(BareItem::String(_) | BareItem::Token(_)));
    let flag = |slot: &mut bool, is_set: bool| {
        *slot = is_set;
        is_set
    };
    let seconds = |slot: &mut Option<Seconds>| {
        let number = value.and_then(BareItem::as_integer).map(i64::from);
        *slot = number.and_then(|n| u64::try_from(n).ok()).map(Seconds::new);
        slot.is_some()
    };
    match name {
        "max-age" => seconds(&mut directives.max_age),
        "s-maxage" => seconds(&mut directives.s_maxage),
        "stale-while-revalidate" => seconds(&mut directives.stale_while_revalidate),
        "stale-if-error" => seconds(&mut directives.stale_if_error),
        "no-cache" => flag(&mut directives.no_cache, is_true || names_fields),
        "private" => flag(&mut directives.private, is_true || names_fields),
        "no-store" => flag(&mut directives.no_store, is_true),
        "public" => flag(&mut directives.public, is_true),
        "must-revalidate" => flag(&mut directives.must_revalidate, is_true),
        "proxy-revalidate" => flag(&mut directives.proxy_revalidate, is_true),
        "must-understand" => flag(&mut directives.must_understand, is_true),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::fields;
    use super::*;

    fn targeted(value: &str) -> Option<Directives> {
        let name = HeaderName::from_static("t");
        parse(&fields(&format!("t: {value}")), &name)
    }

    fn plain(value: &str) -> Option<Directives> {
        let response = fields(&format!("cache-control: {value}"));
        Some(Directives::parse(&response))
    }

    #[test]
    fn each_directive_means_what_it_does_in_cache_control() {
        for value in [
            "max-age=5, s-maxage=6, stale-while-revalidate=7, stale-if-error=8",
            "max-age=99999999999",
            "no-store, must-understand",
            "public, must-revalidate, proxy-revalidate",
            "no-cache=\"a, b\", private=c",
            "no-cache, private",
            "none",
        ] {
            assert_eq!(targeted(value), plain(value), "{value}");
        }
    }

    #[test]
    fn the_syntax_is_that_of_a_dictionary() {
        for (value, same_as) in [
            ("max-age=5;private", "max-age=5"),
            ("max-age=1, max-age=5", "max-age=5"),
            ("max-age=5\nt: public=?1", "max-age=5, public"),
            ("other=(1 :YQ==:), max-age=5", "max-age=5"),
        ] {
            assert_eq!(targeted(value), plain(same_as), "{value}");
        }
    }

    #[test]
    fn an_empty_or_invalid_field_is_ignored_but_a_prohibition_is_not() {
        for value in [
            "",
            "max-age =5",
            "Max-Age=5",
            "max-age=5, &",
            "max-age=5,",
            "max-age=\"5\"",
            "max-age=5.0",
            "max-age=-5",
            "max-age=(5)",
            "max-age",
            "max-age=5, no-store=?0",
            "max-age=5, other=@1",
        ] {
            assert_eq!(targeted(value), None, "{value}");
        }
        assert_eq!(targeted("private, max-age=0.5"), plain("private"));
    }

    #[test]
    fn the_first_valid_field_on_the_list_decides() {
        let targets = ["a", "b", "c"].map(HeaderName::from_static);
        let response = fields("c: max-age=3\nb: max-age=2\na: &\nd: max-age=4");
        let (name, directives) = select(&targets, &response).unwrap();
        assert_eq!((name.as_str(), Some(directives)), ("b", plain("max-age=2")));
        assert_eq!(select(&targets, &fields("d: max-age=4")), None);
    }
}
