//! The places that the layer can have in an axum router.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::extract::{OriginalUri, Request};
use axum::middleware::map_request;
use axum::routing::{MethodRouter, any, get};
use http::{HeaderMap, Uri};
use samovar::middleware::http::HttpCache;
use tower::util::MapRequestLayer;
use tower::{Layer, ServiceExt};

use super::rig::{FRESH, Reply, fields, request};

fn cache() -> HttpCache {
    HttpCache::builder().build().unwrap()
}

/// Answers every method with the client's path and the number of the call.
fn page() -> MethodRouter {
    let calls = Arc::new(AtomicUsize::new(0));
    any(async move |OriginalUri(uri): OriginalUri| {
        let number = calls.fetch_add(1, SeqCst);
        (fields(FRESH), format!("{} {number}", uri.path()))
    })
}

fn menu() -> Router {
    Router::new().route("/menu", page())
}

async fn send(app: &Router, text: &str) -> Reply {
    Reply::read(app.clone().oneshot(request(text)).await.unwrap()).await
}

#[tokio::test]
async fn the_key_is_the_clients_url_wherever_the_layer_is() {
    fn shops(inner: Router) -> Router {
        Router::new().nest("/shops/{id}", inner)
    }
    let placements: [fn(HttpCache) -> Router; 9] = [
        |cache| shops(menu()).layer(cache),
        |cache| shops(menu()).route_layer(cache),
        |cache| shops(menu().layer(cache)),
        |cache| shops(menu().route_layer(cache)),
        |cache| shops(Router::new().route("/menu", page().layer(cache))),
        |cache| shops(Router::new().fallback_service(page()).layer(cache)),
        |cache| Router::new().nest("/shops/", Router::new().nest("/{id}", menu().layer(cache))),
        |cache| Router::new().nest_service("/shops/{id}", cache.layer(menu())),
        |cache| {
            Router::new().nest(
                "/shops/{id}/menu",
                Router::new().route("/", page()).layer(cache),
            )
        },
    ];
    for (n, place) in placements.into_iter().enumerate() {
        let cache = cache();
        let app = place(cache.clone());
        let body = async |text| send(&app, text).await.body;
        for _ in 0..2 {
            assert_eq!(body("GET /shops/1/menu").await, "/shops/1/menu 0", "{n}");
            assert_eq!(body("GET /shops/2/menu").await, "/shops/2/menu 1", "{n}");
        }
        body("POST /shops/1/menu").await;
        assert_eq!(body("GET /shops/1/menu").await, "/shops/1/menu 3", "{n}");
        assert_eq!(body("GET /shops/2/menu").await, "/shops/2/menu 1", "{n}");
        cache.purge("http://a.test/shops/2/menu").await.unwrap();
        assert_eq!(body("GET /shops/2/menu").await, "/shops/2/menu 4", "{n}");
    }
}

#[tokio::test]
async fn the_copies_of_the_layer_on_each_route_and_method_share_one_cache() {
    let created = async || ([("location", "/menu")], "");
    let app = Router::new()
        .route(
            "/menu",
            get(async || (fields(FRESH), "tea")).put(async || ""),
        )
        .route("/orders", axum::routing::post(created))
        .route_layer(cache());
    for change in ["PUT /menu", "POST /orders"] {
        send(&app, "GET /menu").await;
        assert_eq!(send(&app, "HEAD /menu").await.handling(), "hit");
        send(&app, change).await;
        assert_eq!(
            send(&app, "GET /menu").await.handling(),
            "fwd=uri-miss; stored"
        );
    }
}

#[tokio::test]
async fn a_path_that_is_nested_and_then_rewritten_bypasses_the_cache() {
    let rewrite = map_request(async |mut request: Request| {
        *request.uri_mut() = "/".parse().unwrap();
        request
    });
    let app = Router::new().nest("/{shop}", menu().layer(cache()).layer(rewrite));
    assert_eq!(send(&app, "GET /a/menu").await.handling(), "fwd=bypass");
}

#[tokio::test]
async fn a_request_that_a_nested_handler_passes_on_has_the_key_of_its_new_url() {
    fn readdress(mut request: Request) -> Request {
        let user = request.headers_mut().remove("user").unwrap();
        let url = format!("http://b.test/{}", user.to_str().unwrap());
        *request.uri_mut() = url.parse().unwrap();
        request.headers_mut().remove("host");
        request
    }
    async fn other_server(uri: Uri) -> (HeaderMap, String) {
        (fields(FRESH), uri.path().to_owned())
    }
    let client: MethodRouter = get(other_server).layer(cache());
    let forward = client.layer(MapRequestLayer::new(readdress));
    let app = Router::new().nest("/api", Router::new().route("/me", forward));
    for handling in ["fwd=uri-miss; stored", "hit"] {
        for user in ["ann", "bob"] {
            let reply = send(&app, &format!("GET /api/me\nuser: {user}")).await;
            assert_eq!(
                (reply.handling().as_str(), &reply.body[1..]),
                (handling, user)
            );
        }
    }
}
