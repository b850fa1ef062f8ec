//! A resource as the tiers store it. docs/formats.md describes the format.
//!
//! Every later release must read what this one wrote: add a variant to [`Format`], and leave the
//! types of the old one as they are.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::resource::Resource;
use super::variant::Variant;
use crate::middleware::http::rules::directives::Directives;
use crate::middleware::http::rules::fields::{MAX_LINES, add_placeholders, is_empty_status};
use crate::middleware::http::rules::freshness::{Freshness, Timing};
use crate::middleware::http::rules::head::Head;
use crate::middleware::http::rules::targeted;
use crate::middleware::http::rules::vary::{Digest, Selector};

#[derive(Serialize, Deserialize)]
enum Format<'a> {
    V0(Vec<Record<'a>>),
    V1(Vec<RecordV1<'a>>),
}

#[derive(Serialize, Deserialize)]
struct RecordV1<'a> {
    response: Record<'a>,
    head_only: bool,
    serves_authorized: bool,
    targeted: Option<Cow<'a, str>>,
}

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    status: u16,
    requested: Duration,
    received: Duration,
    initial_age: Duration,
    lifetime: Duration,
    vary: Vec<Cow<'a, str>>,
    digest: Digest,
    headers: Fields<'a>,
    body: Raw<'a>,
    trailers: Option<Fields<'a>>,
}

type Fields<'a> = Vec<(Cow<'a, str>, Raw<'a>)>;

/// Bytes that are written in one piece.
struct Raw<'a>(Cow<'a, [u8]>);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Raw<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Owned;
        impl Visitor<'_> for Owned {
            type Value = Vec<u8>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("bytes")
            }

            fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
                Ok(bytes.to_vec())
            }
        }
        Ok(Self(deserializer.deserialize_byte_buf(Owned)?.into()))
    }
}

impl Serialize for Resource {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Format::V1(self.0.iter().map(|variant| RecordV1::of(variant)).collect())
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Resource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let variants: Option<Vec<_>> = match Format::deserialize(deserializer)? {
            Format::V0(records) => records.into_iter().map(Record::into_variant).collect(),
            Format::V1(records) => records.into_iter().map(RecordV1::into_variant).collect(),
        };
        variants
            .map(|variants| Self(variants.into_iter().map(Arc::new).collect()))
            .ok_or_else(|| D::Error::custom("a stored response has an invalid status or field"))
    }
}

impl<'a> RecordV1<'a> {
    fn of(variant: &'a Variant) -> Self {
        Self {
            response: Record::of(variant),
            head_only: variant.head_only,
            serves_authorized: variant.head.serves_authorized,
            targeted: (variant.head.targeted.as_ref()).map(|name| name.as_str().into()),
        }
    }

    fn into_variant(self) -> Option<Variant> {
        let mut variant = self.response.into_variant()?;
        let head = &mut variant.head;
        if let Some(name) = self.targeted {
            let name = name.parse().ok()?;
            head.directives = targeted::parse(&head.headers, &name)?;
            head.targeted = Some(name);
        }
        (variant.head_only, head.serves_authorized) = (self.head_only, self.serves_authorized);
        Some(variant)
    }
}

impl<'a> Record<'a> {
    fn of(variant: &'a Variant) -> Self {
        let fields = |map: &'a HeaderMap| {
            map.iter()
                .filter(|(name, value)| !is_empty_status(name, value))
                .map(|(n, v)| (n.as_str().into(), Raw(v.as_bytes().into())))
                .collect()
        };
        let Head {
            status,
            headers,
            freshness,
            selector,
            ..
        } = &variant.head;
        Self {
            status: status.as_u16(),
            requested: freshness.timing.requested,
            received: freshness.timing.received,
            initial_age: freshness.initial_age,
            lifetime: freshness.lifetime,
            vary: selector
                .names
                .iter()
                .map(|name| name.as_str().into())
                .collect(),
            digest: selector.digest,
            headers: fields(headers),
            body: Raw(variant.body[..].into()),
            trailers: variant.trailers.as_deref().map(fields),
        }
    }

    fn into_variant(self) -> Option<Variant> {
        // With room for the fields that the cache adds.
        let mut headers = header_map(self.headers).filter(|map| map.len() <= 2 * MAX_LINES)?;
        add_placeholders(&mut headers);
        let names = self
            .vary
            .iter()
            .map(|name| name.parse().ok())
            .collect::<Option<_>>()?;
        let directives = Directives::parse(&headers);
        let head = Head {
            status: StatusCode::from_u16(self.status).ok()?,
            targeted: None,
            directives,
            serves_authorized: directives.shares_authorized(),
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
        Some(Variant {
            fetch_time: head.freshness.timing.delay(),
            head,
            head_only: false,
            body: Bytes::from(self.body.0.into_owned()),
            trailers,
        })
    }
}

fn header_map(fields: Fields<'_>) -> Option<HeaderMap> {
    let mut map = HeaderMap::new();
    for (name, value) in fields {
        map.try_append(
            name.parse::<HeaderName>().ok()?,
            HeaderValue::from_bytes(&value.0).ok()?,
        )
        .ok()?;
    }
    Some(map)
}

#[cfg(test)]
mod tests {
    use http::Method;

    use super::*;
    use crate::middleware::http::rules::head::Settings;
    use crate::middleware::http::rules::testing::{INSTANT, T0, admit, fields, secs};
    use crate::middleware::http::rules::vary::Presented;

    // Never regenerate these.
    const FIXTURE: &[u8] = include_bytes!("../../../../tests/middleware/fixtures/resource-v0.bin");
    const FIXTURE_V1: &[u8] =
        include_bytes!("../../../../tests/middleware/fixtures/resource-v1.bin");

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
        let english = resource
            .select(&Method::GET, (&fields("accept-language: EN,de")).into())
            .unwrap();
        assert_eq!(english.body, b"hello\xff"[..]);
        assert_eq!(english.head.freshness.ttl(T0 + secs(10)), 45);
    }

    /// With all that the second format adds.
    fn sample_v1() -> Resource {
        let settings = Settings {
            targeted_fields: vec![HeaderName::from_static("cdn-cache-control")],
            ..Settings::default()
        };
        let request = Presented {
            headers: &HeaderMap::new(),
            spelling: Some("/caf%c3%a9"),
        };
        let response = fields("cache-control: no-store\ncdn-cache-control: public, max-age=60");
        let mut head = Head::admit(&settings, request, StatusCode::OK, &response, INSTANT).unwrap();
        head.serves_authorized = false;
        Resource([Variant::without_body(head), sample().0[0].clone()].into())
    }

    #[test]
    fn the_fixture_of_the_second_format_opens() {
        assert_eq!(postcard::from_bytes(FIXTURE_V1), Ok(sample_v1()));
    }

    #[test]
    fn a_resource_survives_a_round_trip() {
        for resource in [sample(), sample_v1()] {
            let bytes = postcard::to_stdvec(&resource).unwrap();
            assert_eq!(postcard::from_bytes(&bytes), Ok(resource));
        }
    }

    #[test]
    fn a_newer_format_or_a_cut_record_is_an_error() {
        let newer = [&[2], &FIXTURE[1..]].concat();
        assert!(postcard::from_bytes::<Resource>(&newer).is_err());
        for length in 0..FIXTURE.len() {
            assert!(
                postcard::from_bytes::<Resource>(&FIXTURE[..length]).is_err(),
                "{length}"
            );
        }
    }
}
