//! The parts of a request that no response may depend on, and that the origin therefore does not see.

use std::borrow::Cow;

use axum::extract::OriginalUri;
use http::header::{CONNECTION, COOKIE, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Uri};

use super::syntax;

/// Names of cookies or query parameters. One that ends in `*` stands for all that start with the rest.
#[derive(Clone, Debug, Default)]
pub(crate) struct Names(pub(crate) Vec<String>);

impl Names {
    /// Whether each could be the name in a `name=value` pair.
    pub(crate) fn are_valid(&self) -> bool {
        self.0.iter().all(|name| {
            let stem = name.strip_suffix('*').unwrap_or(name);
            let allowed = |byte: u8| byte.is_ascii_graphic() && !b"*=&;,#".contains(&byte);
            !name.is_empty() && stem.bytes().all(allowed)
        })
    }

    fn cover(&self, pair: &[u8]) -> bool {
        let name = pair.split(|&byte| byte == b'=').next().unwrap_or(pair);
        self.0.iter().any(|listed| match listed.strip_suffix('*') {
            Some(stem) => name.starts_with(stem.as_bytes()),
            None => name == listed.as_bytes(),
        })
    }

    /// `query` without these parameters, or `None` if it had nothing else.
    pub(crate) fn strip_query<'a>(&self, query: &'a str) -> Option<Cow<'a, str>> {
        let is_kept = |pair: &&str| !self.cover(pair.as_bytes());
        if self.0.is_empty() || query.split('&').all(|pair| is_kept(&pair)) {
            return Some(query.into());
        }
        let kept = query
            .split('&')
            .filter(is_kept)
            .collect::<Vec<_>>()
            .join("&");
        (!kept.is_empty()).then_some(kept.into())
    }

    fn strip_uri(&self, uri: &mut Uri) -> Result<(), http::Error> {
        let path = match uri.query().map(|query| self.strip_query(query)) {
            None | Some(Some(Cow::Borrowed(_))) => return Ok(()),
            Some(Some(query)) => format!("{}?{query}", uri.path()),
            Some(None) => uri.path().to_owned(),
        };
        let mut parts = uri.clone().into_parts();
        parts.path_and_query = Some(path.try_into()?);
        *uri = parts.try_into()?;
        Ok(())
    }
}

/// What the user has chosen to ignore.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ignored {
    pub(crate) cookies: Names,
    pub(crate) parameters: Names,
}

impl Ignored {
    /// Whether `request` has a cookie that is not ignored.
    pub(crate) fn leaves_a_cookie(&self, request: &HeaderMap) -> bool {
        self.cookies.0.is_empty() || cookies(request).any(|pair| !self.cookies.cover(pair))
    }

    /// Removes the ignored cookies. It comes before anything reads the request, `Vary` included.
    pub(crate) fn strip_cookies(&self, request: &mut HeaderMap) {
        if self.cookies.0.is_empty() || !cookies(request).any(|pair| self.cookies.cover(pair)) {
            return;
        }
        let kept = cookies(request).filter(|pair| !self.cookies.cover(pair));
        let line = kept.collect::<Vec<_>>().join(&b"; "[..]);
        match HeaderValue::from_bytes(&line) {
            Ok(mut value) if !line.is_empty() => {
                value.set_sensitive(true);
                request.insert(COOKIE, value)
            }
            _ => request.remove(COOKIE),
        };
    }

    /// Removes the ignored query parameters from each place where a handler could read them.
    pub(crate) fn strip_parameters<B>(&self, request: &mut Request<B>) -> Result<(), http::Error> {
        if self.parameters.0.is_empty() {
            return Ok(());
        }
        if let Some(OriginalUri(uri)) = request.extensions_mut().get_mut() {
            self.parameters.strip_uri(uri)?;
        }
        self.parameters.strip_uri(request.uri_mut())
    }
}

/// Quotes hide nothing here, since they do not in most servers' reading of this field.
fn cookies(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

/// Whether `Upgrade` only offers to carry the same exchange another way, as Java's clients do with
/// `h2c` and `TLS/1.2`. A server may decline that (RFC 9110, section 7.8).
pub(crate) fn only_offers_transport(request: &HeaderMap) -> bool {
    syntax::list(request, UPGRADE).all(|offer| {
        let protocol = offer.split(|&byte| byte == b'/').next().unwrap_or(offer);
        ["h2c", "h2", "http", "tls"]
            .iter()
            .any(|known| protocol.eq_ignore_ascii_case(known.as_bytes()))
    })
}

/// Declines such an offer, so that the origin gives a response that can be stored.
pub(crate) fn strip_upgrade(request: &mut HeaderMap) {
    const OFFER: [&str; 2] = ["upgrade", "http2-settings"];
    if request.remove(UPGRADE).is_none() {
        return;
    }
    request.remove(OFFER[1]);
    let is_of_offer = |option: &[u8]| {
        OFFER
            .iter()
            .any(|o| option.eq_ignore_ascii_case(o.as_bytes()))
    };
    let others = syntax::list(request, CONNECTION).filter(|option| !is_of_offer(option));
    let line = others.collect::<Vec<_>>().join(&b", "[..]);
    match HeaderValue::from_bytes(&line) {
        Ok(value) if !line.is_empty() => request.insert(CONNECTION, value),
        _ => request.remove(CONNECTION),
    };
}

#[cfg(test)]
mod tests {
    use super::super::testing::fields;
    use super::*;

    fn names() -> Names {
        Names(vec!["id".into(), "utm_*".into()])
    }

    #[test]
    fn a_name_matches_whole_and_a_star_matches_any_ending() {
        for (query, kept) in [
            ("id=1&utm_a=2&utm_", None),
            ("a=id&id&b=&&c", Some("a=id&b=&&c")),
            ("ids=1&ID=2&xutm_a=3", Some("ids=1&ID=2&xutm_a=3")),
            ("", Some("")),
        ] {
            assert_eq!(names().strip_query(query).as_deref(), kept, "{query}");
        }
    }

    #[test]
    fn a_cookie_cannot_hide_behind_an_ignored_one() {
        let ignored = Ignored {
            cookies: names(),
            ..Ignored::default()
        };
        for (lines, kept) in [
            ("cookie: id=1;utm_a=2;\ncookie: id=3", ""),
            ("cookie: a=1; id=2\ncookie: b=3", "cookie: a=1; b=3"),
            ("cookie: id=\"1; session=2\"", "cookie: session=2\""),
            ("cookie: id=1; bare", "cookie: bare"),
        ] {
            let mut request = fields(lines);
            assert_eq!(ignored.leaves_a_cookie(&request), !kept.is_empty());
            ignored.strip_cookies(&mut request);
            assert_eq!(request, fields(kept), "{lines}");
        }
    }
}
