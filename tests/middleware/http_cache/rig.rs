//! A cache in front of an origin whose every answer the test gives.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use samovar::middleware::http::{CacheBody, HttpCache, HttpCacheBuilder, HttpCacheService};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tower::{BoxError, Layer, ServiceExt};
use tower_test::mock::{self, Handle, Mock, SendResponse};

use crate::settle;

pub(crate) const FRESH: &str = "cache-control: max-age=100";
pub(crate) const TAGGED: &str = "cache-control: max-age=100\netag: \"1\"";

pub(crate) struct Rig {
    pub(crate) cache: HttpCache,
    pub(crate) service: HttpCacheService<Mock<Request<Body>, Response<Body>>>,
    pub(crate) origin: Handle<Request<Body>, Response<Body>>,
}

/// A request that the cache has not answered yet.
pub(crate) struct Sent(pub(crate) JoinHandle<Result<Response<CacheBody<Body>>, BoxError>>);

/// A request that has reached the origin.
pub(crate) struct Arrival {
    pub(crate) request: Request<Body>,
    pub(crate) reply: SendResponse<Response<Body>>,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
    pub(crate) trailers: Option<HeaderMap>,
}

pub(crate) type Feed = mpsc::UnboundedSender<Result<Frame<Bytes>, std::io::Error>>;

pub(crate) fn fields(lines: &str) -> HeaderMap {
    let split = lines.lines().map(|line| line.split_once(": ").unwrap());
    split
        .map(|(name, value)| {
            (
                HeaderName::try_from(name).unwrap(),
                HeaderValue::try_from(value).unwrap(),
            )
        })
        .collect()
}

/// From `METHOD target`, with a field on each further line. A path is taken to be on `a.test`.
pub(crate) fn request(text: &str) -> Request<Body> {
    let (line, lines) = text.split_once('\n').unwrap_or((text, ""));
    let (method, target) = line.split_once(' ').unwrap();
    let mut request = Request::builder()
        .method(method)
        .uri(target)
        .body(Body::empty())
        .unwrap();
    *request.headers_mut() = fields(lines);
    if target.starts_with('/') {
        request
            .headers_mut()
            .entry("host")
            .or_insert(HeaderValue::from_static("a.test"));
    }
    request
}

pub(crate) fn data(text: &'static str) -> Result<Frame<Bytes>, std::io::Error> {
    Ok(Frame::data(text.into()))
}

/// Fails a test that would otherwise hang. It is shorter than the default `max_wait`.
pub(crate) async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(9), future)
        .await
        .unwrap_or_else(|_| panic!("no {what}"))
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(HttpCache::builder())
    }

    pub(crate) fn with(builder: HttpCacheBuilder) -> Self {
        let (cache, (mock, origin)) = (builder.build().unwrap(), mock::pair());
        Self {
            service: cache.layer(mock),
            cache,
            origin,
        }
    }

    pub(crate) async fn send(&self, text: &str) -> Sent {
        let sent = Sent(tokio::spawn(self.service.clone().oneshot(request(text))));
        settle().await;
        sent
    }

    pub(crate) async fn send_many(&self, text: &str, count: usize) -> Vec<Sent> {
        let mut all = Vec::new();
        for _ in 0..count {
            all.push(self.send(text).await);
        }
        all
    }

    pub(crate) async fn arrival(&mut self) -> Arrival {
        let (request, reply) = soon("request at the origin", self.origin.next_request())
            .await
            .unwrap();
        Arrival { request, reply }
    }

    pub(crate) async fn assert_origin_idle(&mut self) {
        settle().await;
        assert!(
            self.origin.poll_request().is_pending(),
            "a request reached the origin"
        );
    }

    /// A request that must reach the origin, which gives this answer.
    pub(crate) async fn miss(&mut self, text: &str, status: u16, lines: &str, body: &str) -> Reply {
        let sent = self.send(text).await;
        self.arrival().await.answer(status, lines, body);
        sent.reply().await
    }

    /// A request that must not reach the origin.
    pub(crate) async fn hit(&mut self, text: &str) -> Reply {
        let reply = self.send(text).await.reply().await;
        self.assert_origin_idle().await;
        reply
    }

    /// Checks that nothing stored answers the request, and stores nothing.
    pub(crate) async fn assert_miss(&mut self, text: &str) {
        assert_eq!(self.miss(text, 418, "", "").await.status, 418);
    }
}

impl Sent {
    pub(crate) async fn response(self) -> Response<CacheBody<Body>> {
        soon("response", self.0).await.unwrap().unwrap()
    }

    pub(crate) async fn reply(self) -> Reply {
        Reply::read(self.response().await).await
    }
}

impl Arrival {
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.request
            .headers()
            .get(name)
            .map(|value| value.to_str().unwrap())
    }

    pub(crate) fn answer(self, status: u16, lines: &str, body: &str) {
        self.answer_with(status, lines, body.to_owned().into());
    }

    /// Answers 200, with a body that ends when the feed is dropped.
    pub(crate) fn stream(self, lines: &str) -> Feed {
        let (feed, mut frames) = mpsc::unbounded_channel();
        let frames = futures_util::stream::poll_fn(move |cx| frames.poll_recv(cx));
        self.answer_with(200, lines, Body::new(StreamBody::new(frames)));
        feed
    }

    pub(crate) fn answer_with(self, status: u16, lines: &str, body: Body) {
        let mut response = Response::builder().status(status).body(body).unwrap();
        *response.headers_mut() = fields(lines);
        self.reply.send_response(response);
    }
}

impl Reply {
    pub(crate) async fn read<B: http_body::Body<Error: std::fmt::Debug>>(
        response: Response<B>,
    ) -> Self {
        let (parts, body) = response.into_parts();
        let body = soon("end of the body", body.collect()).await.unwrap();
        let trailers = body.trailers().cloned();
        let body = String::from_utf8(body.to_bytes().into()).unwrap();
        Self {
            status: parts.status.as_u16(),
            headers: parts.headers,
            body,
            trailers,
        }
    }

    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The last member of `Cache-Status`, without the cache's name and the `ttl`.
    pub(crate) fn handling(&self) -> String {
        let member = self
            .headers
            .get_all("cache-status")
            .iter()
            .next_back()
            .unwrap()
            .to_str()
            .unwrap();
        member
            .split("; ")
            .skip(1)
            .filter(|part| !part.starts_with("ttl="))
            .collect::<Vec<_>>()
            .join("; ")
    }
}
