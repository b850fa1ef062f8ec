//! The body of every response that leaves the layer.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::mpsc::UnboundedReceiver;

use super::BoxError;

/// A stored body, or the inner service's body `B` as it streams.
///
/// ```
/// use http::{Request, Response};
/// use http_body_util::BodyExt;
/// use samovar::middleware::http::{CacheBody, HttpCache};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let origin = service_fn(async |_| Response::builder().body("tea".to_owned()));
/// let service = HttpCache::builder().build()?.layer(origin);
/// let body: CacheBody<String> = service.oneshot(Request::new(String::new())).await?.into_body();
/// assert_eq!(body.collect().await?.to_bytes(), "tea");
/// # Ok(()) }
/// ```
pub struct CacheBody<B>(Source<B>);

enum Source<B> {
    Stored {
        data: Bytes,
        trailers: Option<Box<HeaderMap>>,
    },
    Direct(Pin<Box<B>>),
    Relayed {
        pieces: UnboundedReceiver<Piece<B>>,
        remaining: Option<u64>,
    },
}

/// What the task that collects a body passes on to the client.
pub(super) enum Piece<B> {
    Frame(Frame<Bytes>),
    /// The body is too large to store. The client reads the rest itself, at its own pace.
    Rest(Pin<Box<B>>),
    End(Result<(), BodyError>),
}

/// The inner service's body failed. Its own error is the [source](std::error::Error::source).
///
/// ```
/// use std::{error::Error, io};
/// use samovar::middleware::http::BodyError;
///
/// fn was_reset(error: &BodyError) -> bool {
///     let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
///     causes.any(|cause| {
///         cause.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionReset)
///     })
/// }
/// ```
#[derive(Debug, thiserror::Error)]
#[error("the response body was cut short")]
pub struct BodyError(#[source] BoxError);

impl BodyError {
    pub(super) fn new(cause: impl Into<BoxError>) -> Self {
        Self(cause.into())
    }
}

impl<B> CacheBody<B> {
    pub(super) fn stored(data: Bytes, trailers: Option<Box<HeaderMap>>) -> Self {
        Self(Source::Stored { data, trailers })
    }

    pub(super) fn direct(body: B) -> Self {
        Self(Source::Direct(Box::pin(body)))
    }

    pub(super) fn relayed(pieces: UnboundedReceiver<Piece<B>>, length: Option<u64>) -> Self {
        Self(Source::Relayed {
            pieces,
            remaining: length,
        })
    }
}

/// An empty body.
impl<B> Default for CacheBody<B> {
    fn default() -> Self {
        Self::stored(Bytes::new(), None)
    }
}

/// The next frame of `body`, with its data as `Bytes`, which costs nothing if it already is.
pub(super) fn poll_bytes<B: Body<Error: Into<BoxError>>>(
    body: Pin<&mut B>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
    body.poll_frame(cx)
        .map_ok(|frame| frame.map_data(|mut data| data.copy_to_bytes(data.remaining())))
        .map_err(BodyError::new)
}

impl<B: Body<Error: Into<BoxError>>> Body for CacheBody<B> {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let (pieces, remaining) = match &mut self.0 {
            Source::Stored { data, trailers } if data.is_empty() => {
                return Poll::Ready(trailers.take().map(|fields| Ok(Frame::trailers(*fields))));
            }
            Source::Stored { data, .. } => {
                return Poll::Ready(Some(Ok(Frame::data(std::mem::take(data)))));
            }
            Source::Direct(body) => return poll_bytes(body.as_mut(), cx),
            Source::Relayed { pieces, remaining } => (pieces, remaining),
        };
        let end = match ready!(pieces.poll_recv(cx)) {
            Some(Piece::Frame(frame)) => {
                let length = frame.data_ref().map_or(0, Bytes::len) as u64;
                *remaining = remaining.map(|left| left.saturating_sub(length));
                return Poll::Ready(Some(Ok(frame)));
            }
            Some(Piece::Rest(body)) => {
                self.0 = Source::Direct(body);
                return self.poll_frame(cx);
            }
            Some(Piece::End(end)) => end,
            None => Err(BodyError::new(
                "the task reading it panicked, or its runtime shut down",
            )),
        };
        *self = Self::default();
        Poll::Ready(end.err().map(Err))
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Stored { data, trailers } => data.is_empty() && trailers.is_none(),
            Source::Direct(body) => body.is_end_stream(),
            Source::Relayed { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Stored {
                data,
                trailers: None,
            } => SizeHint::with_exact(data.len() as u64),
            // Given an exact size, HTTP/1.1 would not use chunks, and could not send the trailers.
            Source::Stored { .. } => SizeHint::new(),
            Source::Direct(body) => body.size_hint(),
            Source::Relayed { remaining, .. } => {
                remaining.map_or_else(SizeHint::new, SizeHint::with_exact)
            }
        }
    }
}

impl<B> fmt::Debug for CacheBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBody").finish_non_exhaustive()
    }
}
