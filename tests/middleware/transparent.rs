//! `CacheLayer` fitted to an RPC service and to axum routes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use samovar::CacheBuilder;
use samovar::middleware::CacheLayer;
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::advance;

/// Counts the calls of a backend that takes a second.
#[derive(Clone, Default)]
struct Calls(Arc<AtomicU32>);

impl Calls {
    async fn next(self) -> u32 {
        let number = self.0.fetch_add(1, SeqCst) + 1;
        advance(1).await;
        number
    }

    fn count(&self) -> u32 {
        self.0.load(SeqCst)
    }
}

/// As in tonic, neither a request nor a response is `Clone`.
#[derive(Debug, PartialEq)]
struct Envelope<T>(T);

impl<T> Envelope<T> {
    fn into_inner(self) -> T {
        self.0
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Status(u32);

type Reply = Result<Envelope<u32>, Status>;

/// Answers with the number of the call, as an error for the id 1. Panics for 2. Zero has no key.
fn rpc(
    settings: CacheBuilder<u32, u32>,
    calls: &Calls,
) -> impl Service<Envelope<u32>, Response = Envelope<u32>, Error = Status, Future: Send>
+ Clone
+ Send
+ use<> {
    let calls = calls.clone();
    let backend = move |Envelope(id)| {
        let number = calls.clone().next();
        async move {
            match (id, number.await) {
                (1, number) => Reply::Err(Status(number)),
                (2, _) => std::panic::resume_unwind(Box::new("the handler broke")),
                (_, number) => Ok(Envelope(number)),
            }
        }
    };
    let key_of = |&Envelope(id): &Envelope<u32>| (id > 0).then_some(id);
    let layer = CacheLayer::new(settings, key_of).unwrap();
    let layer = layer.keep_if(|&number| number != 4);
    let layer = layer.for_rpc(Envelope::into_inner, Envelope).unwrap();
    layer.layer(service_fn(backend))
}

#[tokio::test(start_paused = true)]
async fn an_rpc_service_keeps_its_response_and_error_types() {
    let calls = Calls::default();
    let service = rpc(CacheBuilder::new(), &calls);
    let crowd = |id| join_all([id; 2].map(|id| service.clone().oneshot(Envelope(id))));
    for _ in 0..2 {
        assert_eq!(crowd(7).await, [Ok(Envelope(1)), Ok(Envelope(1))]);
    }
    assert_eq!(crowd(1).await, [Err(Status(2)), Err(Status(2))]);
    assert_eq!(crowd(1).await, [Err(Status(3)), Err(Status(3))]);
    // Refused by `keep_if`, and then without a key.
    assert_eq!(crowd(8).await, [Ok(Envelope(4)), Ok(Envelope(5))]);
    assert_eq!(crowd(0).await, [Ok(Envelope(6)), Ok(Envelope(7))]);
}

#[tokio::test(start_paused = true)]
async fn an_rpc_is_refreshed_in_the_background_and_its_errors_are_remembered() {
    let (calls, minute) = (Calls::default(), Duration::from_secs(60));
    let settings = CacheBuilder::new().refresh_after_write(minute);
    let service = rpc(settings.cache_errors(minute), &calls);
    let ask = |id| service.clone().oneshot(Envelope(id));
    assert_eq!(ask(7).await, Ok(Envelope(1)));
    advance(70).await;
    assert_eq!(ask(7).await, Ok(Envelope(1)));
    advance(2).await;
    assert_eq!(ask(7).await, Ok(Envelope(2)));
    assert_eq!([ask(1).await, ask(1).await], [3, 3].map(|n| Err(Status(n))));
}

#[tokio::test(start_paused = true)]
async fn a_panic_reaches_all_who_shared_the_call() {
    let calls = Calls::default();
    let service = rpc(CacheBuilder::new(), &calls);
    let callers = [2; 3].map(|id| tokio::spawn(service.clone().oneshot(Envelope(id))));
    for ended in join_all(callers).await {
        let message = ended.unwrap_err().into_panic().downcast::<String>();
        assert_eq!(*message.unwrap(), "the handler broke");
    }
    assert_eq!(calls.count(), 1);
}

#[test]
fn an_rpc_layer_refuses_a_timeout_that_it_could_not_report() {
    let settings = CacheBuilder::<u32, u32>::new().load_timeout(Duration::from_secs(1));
    let layer = CacheLayer::new(settings, |id: &u32| Some(*id)).unwrap();
    let error = layer.for_rpc(Envelope::into_inner, Envelope).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("`load_timeout` must be left off")
    );
}

#[tokio::test(start_paused = true)]
async fn tonics_own_types_need_no_adapter() {
    use tonic::{Code, Request, Response, Status};

    let calls = Calls::default();
    let counted = calls.clone();
    let backend = service_fn(move |id: Request<u32>| {
        counted.clone().next().map(move |_| match id.get_ref() {
            7 => Ok(Response::new("Ann")),
            _ => Err(Status::not_found("no such user")),
        })
    });
    let layer = CacheLayer::new(CacheBuilder::new(), |id: &Request<u32>| Some(*id.get_ref()));
    let layer = layer.unwrap().for_rpc(Response::into_inner, Response::new);
    let service = layer.unwrap().layer(backend);
    let replies = join_all([7, 7, 8, 8].map(|id| service.clone().oneshot(Request::new(id)))).await;
    let replies = replies
        .into_iter()
        .map(|reply| reply.map(Response::into_inner).map_err(|e| e.code()));
    let expected = [
        Ok("Ann"),
        Ok("Ann"),
        Err(Code::NotFound),
        Err(Code::NotFound),
    ];
    assert_eq!(
        (replies.collect::<Vec<_>>(), calls.count()),
        (expected.into(), 2)
    );
}

#[cfg(feature = "http")]
mod routes {
    use axum::Router;
    use axum::body::Body;
    use axum::extract::{Request, State};
    use axum::routing::any;
    use bytes::Bytes;
    use http::{Response, Uri};
    use http_body_util::BodyExt;

    use super::*;

    /// The body is the number of the call. The path says what else the response has.
    async fn handler(State(calls): State<Calls>, uri: Uri) -> Response<Body> {
        let number = calls.next().await.to_string();
        let head = Response::builder().header("content-type", "text/x-count");
        let head = match uri.path() {
            "/cookie" => head.header("set-cookie", "id=1"),
            "/private" => head.header("cache-control", "private"),
            "/no-store" => head.header("cache-control", "no-store"),
            "/trailer" => head.header("trailer", "x-sum"),
            "/error" => head.status(503),
            "/part" => head.status(206),
            _ => head,
        };
        let body = match uri.path() {
            "/large" => format!("{number:101}").into(),
            "/stream" => Body::from_stream(futures_util::stream::iter([anyhow::Ok(number)])),
            "/broken" => Body::new(Broken),
            "/hung" => std::future::pending().await,
            _ => number.into(),
        };
        head.body(body).unwrap()
    }

    struct Broken;

    impl http_body::Body for Broken {
        type Data = Bytes;
        type Error = &'static str;

        fn poll_frame(
            self: std::pin::Pin<&mut Self>,
            _: &mut std::task::Context<'_>,
        ) -> std::task::Poll<Option<Result<http_body::Frame<Bytes>, &'static str>>> {
            Some(Err("reset")).into()
        }

        fn size_hint(&self) -> http_body::SizeHint {
            http_body::SizeHint::with_exact(5)
        }
    }

    fn app() -> (Router, samovar::AsyncCache<Uri, Response<Bytes>>) {
        let settings = CacheBuilder::new().load_timeout(Duration::from_secs(5));
        let layer = CacheLayer::new(settings, |request: &Request| Some(request.uri().clone()));
        let layer = layer.unwrap().for_routes(100);
        let cache = layer.cache().clone();
        let app = Router::new().route("/{*path}", any(handler).layer(layer));
        (app.with_state(Calls::default()), cache)
    }

    async fn ask(app: &Router, method: &str, path: &str) -> (u16, String) {
        let request = Request::builder().method(method).uri(path);
        let response = app.clone().oneshot(request.body(Body::empty()).unwrap());
        let (head, body) = response.await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        assert!(body.is_empty() || head.headers["content-type"] == "text/x-count");
        (
            head.status.as_u16(),
            str::from_utf8(&body).unwrap().trim().into(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn gets_share_a_response_until_it_is_invalidated() {
        let (app, cache) = app();
        let crowd = || join_all([(); 3].map(|()| ask(&app, "GET", "/page")));
        assert_eq!(crowd().await, vec![(200, "1".into()); 3]);
        assert_eq!(ask(&app, "POST", "/page").await, (200, "2".into()));
        assert_eq!(crowd().await, vec![(200, "1".into()); 3]);
        cache.invalidate(&Uri::from_static("/page"));
        assert_eq!(ask(&app, "HEAD", "/page").await, (200, String::new()));
        assert_eq!(crowd().await, vec![(200, "4".into()); 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn what_is_personal_failed_large_or_streamed_goes_to_its_own_client() {
        for path in [
            "/cookie",
            "/private",
            "/no-store",
            "/trailer",
            "/error",
            "/part",
            "/large",
            "/stream",
        ] {
            let (app, cache) = app();
            let (first, second) = tokio::join!(ask(&app, "GET", path), ask(&app, "GET", path));
            assert_eq!([first.1, second.1], ["1", "2"], "{path}");
            assert_eq!(cache.iter().count(), 0, "{path}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_broken_body_is_a_500_and_a_timeout_a_504() {
        let (app, cache) = app();
        assert_eq!(ask(&app, "GET", "/broken").await.0, 500);
        assert_eq!(ask(&app, "GET", "/hung").await.0, 504);
        assert_eq!(cache.iter().count(), 0);
    }
}
