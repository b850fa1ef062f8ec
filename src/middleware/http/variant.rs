//! One stored response, and the answers made from it.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, DATE, TRAILER};
use http::{HeaderMap, Method, Response, StatusCode};

use super::CacheBody;
use super::rules::head::Head;
use super::rules::range::{self, Portion};
use super::rules::{syntax, validation};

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
    pub(super) fn weight(&self) -> u64 {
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
    pub(super) fn is(&self, other: &Self) -> bool {
        self.head.freshness == other.head.freshness && self.head.selector == other.head.selector
    }
}
