//! A resource as the tiers store it. docs/http.md describes the format.
//!
//! Every later release must read what this one wrote: add a variant to [`Format`], and leave the
//! types of the old one as they are.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::resource::Resource;
use super::rules::directives::Directives;
use super::rules::fields::MAX_LINES;
use super::rules::freshness::{Freshness, Timing};
use super::rules::head::Head;
use super::rules::vary::{Digest, Selector};
use super::variant::Variant;

#[derive(Serialize, Deserialize)]
enum Format<'a> {
    #[serde(borrow)]
    V0(Vec<Record<'a>>),
}

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    status: u16,
    requested: Duration,
    received: Duration,
    initial_age: Duration,
    lifetime: Duration,
    #[serde(borrow)]
    vary: Vec<&'a str>,
    digest: Digest,
    headers: Fields<'a>,
    body: Raw<'a>,
    trailers: Option<Fields<'a>>,
}

type Fields<'a> = Vec<(&'a str, Raw<'a>)>;

/// Bytes that are written in one piece.
#[derive(Deserialize)]
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Serialize for Resource {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Format::V0(self.0.iter().map(|variant| Record::of(variant)).collect()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Resource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Format::V0(records) = Format::deserialize(deserializer)?;
        let variants = records
            .into_iter()
            .map(Record::into_variant)
            .collect::<Option<_>>();
        variants
            .map(Self)
            .ok_or_else(|| D::Error::custom("a stored response has an invalid status or field"))
    }
}

impl<'a> Record<'a> {
    fn of(variant: &'a Variant) -> Self {
        let fields = |map: &'a HeaderMap| {
            map.iter()
                .map(|(n, v)| (n.as_str(), Raw(v.as_bytes())))
                .collect()
        };
        let Head {
            status,
            headers,
            freshness,
            selector,
            directives: _,
        } = &variant.head;
        Self {
            status: status.as_u16(),
            requested: freshness.timing.requested,
            received: freshness.timing.received,
            initial_age: freshness.initial_age,
            lifetime: freshness.lifetime,
            vary: selector.names.iter().map(HeaderName::as_str).collect(),
            digest: selector.digest,
            headers: fields(headers),
            body: Raw(&variant.body),
            trailers: variant.trailers.as_deref().map(fields),
        }
    }

    fn into_variant(self) -> Option<Arc<Variant>> {
        // With room for the fields that the cache adds.
        let headers = header_map(self.headers).filter(|map| map.len() <= 2 * MAX_LINES)?;
        let names = self
            .vary
            .iter()
            .map(|name| name.parse().ok())
            .collect::<Option<_>>()?;
        let head = Head {
            status: StatusCode::from_u16(self.status).ok()?,
            directives: Directives::parse(&headers),
            headers,
            freshness: Freshness {
                timing: Timing {
                    requested: self.requested,
                    received: self.received,
                },
                initial_age: self.initial_age,
                lifetime: self.lifetime,
            },
            selector: Selector {
                names,
                digest: self.digest,
            },
        };
        let trailers = match self.trailers {
            Some(fields) => Some(Box::new(header_map(fields)?)),
            None => None,
        };
        Some(Arc::new(Variant {
            head,
            body: Bytes::copy_from_slice(self.body.0),
            trailers,
        }))
    }
}

fn header_map(fields: Fields<'_>) -> Option<HeaderMap> {
    let mut map = HeaderMap::new();
    for (name, value) in fields {
        map.try_append(
            name.parse::<HeaderName>().ok()?,
            HeaderValue::from_bytes(value.0).ok()?,
        )
        .ok()?;
    }
    Some(map)
}

#[cfg(test)]
mod tests {
    use super::super::rules::testing::{T0, admit, fields, secs};
    use super::*;

    /// Never regenerate it.
    const FIXTURE: &[u8] = include_bytes!("../../../tests/middleware/fixtures/resource-v0.bin");

    fn sample() -> Resource {
        let variant = |language: &str, status, body: &'static [u8], trailers: Option<&str>| {
            let response = "cache-control: max-age=60\nage: 5\nvary: Accept-Language, X-Absent\nlink: a\nlink: b";
            let head = admit(&format!("accept-language: {language}"), status, response).unwrap();
            Variant::new(
                head,
                Bytes::from_static(body),
                trailers.map(|lines| Box::new(fields(lines))),
            )
        };
        Resource(
            [
                variant("en, de", 200, b"hello\xff", Some("x-sum: 7")),
                variant("fr", 404, b"", None),
            ]
            .into(),
        )
    }

    #[test]
    fn the_fixture_of_the_first_format_opens() {
        let resource: Resource = postcard::from_bytes(FIXTURE).unwrap();
        assert_eq!(resource, sample());
        let english = resource.select(&fields("accept-language: EN,de")).unwrap();
        assert_eq!(english.body, b"hello\xff"[..]);
        assert_eq!(english.head.freshness.ttl(T0 + secs(10)), 45);
    }

    #[test]
    fn a_resource_survives_a_round_trip() {
        let bytes = postcard::to_stdvec(&sample()).unwrap();
        assert_eq!(postcard::from_bytes::<Resource>(&bytes).unwrap(), sample());
    }

    #[test]
    fn a_newer_format_or_a_cut_record_is_an_error() {
        let newer = [&[1], &FIXTURE[1..]].concat();
        assert!(postcard::from_bytes::<Resource>(&newer).is_err());
        for length in 0..FIXTURE.len() {
            assert!(
                postcard::from_bytes::<Resource>(&FIXTURE[..length]).is_err(),
                "{length}"
            );
        }
    }
}
