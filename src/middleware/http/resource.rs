//! What is stored for one URL, and the responses made from it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, DATE, TRAILER};
use http::{HeaderMap, Method, Response, StatusCode};

use super::CacheBody;
use super::rules::head::Head;
use super::rules::range::{self, Portion};
use super::rules::vary::Matcher;
use super::rules::{Timestamp, reuse, syntax, validation};

/// A complete response to a GET.
#[derive(Debug, PartialEq)]
pub(super) struct Variant {
    pub(super) head: Head,
    pub(super) body: Bytes,
    pub(super) trailers: Option<Box<HeaderMap>>,
}

impl Variant {
    pub(super) fn new(mut head: Head, body: Bytes, trailers: Option<Box<HeaderMap>>) -> Arc<Self> {
        if trailers.is_none() && head.status != StatusCode::NO_CONTENT {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        Arc::new(Self {
            head,
            body,
            trailers,
        })
    }

    /// The answer to a GET or HEAD: 304, 206, 416 or the whole, with `headers` as its fields.
    pub(super) fn answer<B>(
        &self,
        method: &Method,
        request: &HeaderMap,
        mut headers: HeaderMap,
    ) -> Response<CacheBody<B>> {
        let length = self.body.len();
        let (mut status, mut body) = (self.head.status, CacheBody::default());
        if validation::is_not_modified(request, status, &headers) {
            validation::strip_for_not_modified(&mut headers);
            status = StatusCode::NOT_MODIFIED;
        } else if method == Method::GET {
            let portion = match status {
                StatusCode::OK => range::portion(request, &headers, length),
                _ => Portion::Whole,
            };
            match portion {
                Portion::Whole => {
                    body = CacheBody::stored(self.body.clone(), self.trailers.clone())
                }
                Portion::Part(part) => {
                    let range = format!("bytes {}-{}/{length}", part.start, part.end - 1);
                    headers.insert(CONTENT_RANGE, syntax::generated(range));
                    headers.insert(CONTENT_LENGTH, part.len().into());
                    for of_the_whole in [TRAILER.as_str(), "content-digest", "content-md5"] {
                        headers.remove(of_the_whole);
                    }
                    status = StatusCode::PARTIAL_CONTENT;
                    body = CacheBody::stored(self.body.slice(part), None);
                }
                Portion::Unsatisfiable => {
                    // Without the stored lifetime, which would let another cache keep the 416.
                    headers = headers
                        .remove(DATE)
                        .map(|date| (DATE, date))
                        .into_iter()
                        .collect();
                    headers.insert(
                        CONTENT_RANGE,
                        syntax::generated(format!("bytes */{length}")),
                    );
                    status = StatusCode::RANGE_NOT_SATISFIABLE;
                }
            }
        }
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }

    /// An estimate of the heap it takes.
    fn weight(&self) -> u64 {
        // A field has a slot in its map, and its value has an allocation and a reference count.
        const PER_FIELD: usize = 160;
        let fields = self
            .head
            .headers
            .iter()
            .chain(self.trailers.as_deref().into_iter().flatten());
        let fields = fields.map(|(name, value)| PER_FIELD + name.as_str().len() + value.len());
        (size_of::<Self>() + fields.sum::<usize>() + self.body.len()) as u64
    }

    /// Whether the two came from the same exchange, even if one has been through a tier since.
    fn is(&self, other: &Self) -> bool {
        self.head.freshness == other.head.freshness && self.head.selector == other.head.selector
    }
}

/// The variants of one URL, newest first, each with a different selector.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Resource(pub(super) Arc<[Arc<Variant>]>);

/// What a response from the origin does to a [`Resource`].
pub(super) enum Edit {
    /// Adds `new`, in place of the variant its request would have had.
    Add {
        new: Arc<Variant>,
        old: Option<Arc<Variant>>,
    },
    /// Like `Add`, but `new` has the body of `old`, so it must not outlive a purge of `old`.
    Freshen {
        new: Arc<Variant>,
        old: Arc<Variant>,
    },
    Remove(Arc<Variant>),
}

/// The bounds on one [`Resource`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Bounds {
    pub(super) variants: usize,
    pub(super) weight: u64,
    pub(super) keep_stale: Duration,
}

impl Resource {
    /// The newest variant that was made for a request like this one.
    pub(super) fn select(&self, request: &HeaderMap) -> Option<&Arc<Variant>> {
        let mut matcher = Matcher::new(request);
        self.0
            .iter()
            .find(|v| matcher.matches(&v.head.selector) && reuse::is_visible(&v.head, request))
    }

    pub(super) fn weight(&self) -> u64 {
        self.0.iter().map(|variant| variant.weight()).sum()
    }

    pub(super) fn time_to_keep(&self, now: Timestamp, keep_stale: Duration) -> Duration {
        self.0
            .iter()
            .map(|v| v.head.time_to_keep(now, keep_stale))
            .max()
            .unwrap_or_default()
    }

    /// The resource after `edit`, or `None` if a later response has overtaken it.
    pub(super) fn edited(&self, edit: &Edit, bounds: Bounds, now: Timestamp) -> Option<Self> {
        let holds = |old: &Variant| self.0.iter().any(|variant| variant.is(old));
        let (new, old) = match edit {
            Edit::Add { new, old } => (Some(new), old.as_ref()),
            Edit::Freshen { new, old } => holds(old).then_some((Some(new), Some(old)))?,
            Edit::Remove(old) => holds(old).then_some((None, Some(old)))?,
        };
        let is_rival = |v: &Variant| new.is_some_and(|new| new.head.selector == v.head.selector);
        // One asked for in the future is not newer: the clock has been set back.
        let asked = |variant: &Variant| variant.head.freshness.timing.requested;
        let is_newer =
            |v: &Variant| asked(v) <= now && new.is_some_and(|new| asked(v) > asked(new));
        if self
            .0
            .iter()
            .any(|variant| is_rival(variant) && is_newer(variant))
        {
            return None;
        }
        let others = self.0.iter().filter(|variant| {
            let replaced = is_rival(variant) || old.is_some_and(|old| old.is(variant));
            !replaced && !variant.head.time_to_keep(now, bounds.keep_stale).is_zero()
        });
        let mut weight = 0;
        let fits = |(index, variant): &(usize, &Arc<Variant>)| {
            weight += variant.weight();
            *index == 0 || weight <= bounds.weight
        };
        let kept = new
            .into_iter()
            .chain(others)
            .take(bounds.variants)
            .enumerate()
            .take_while(fits);
        Some(Self(kept.map(|(_, variant)| variant.clone()).collect()))
    }
}
