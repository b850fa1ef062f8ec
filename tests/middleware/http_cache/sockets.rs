//! The layer in an axum router, a hyper server and a hyper client, over loopback.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Request};
use axum::routing::get;
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use samovar::middleware::http::HttpCache;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tower::{Layer, ServiceExt};

use super::rig::{FRESH, Reply, TAGGED, fields, request};

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub(crate) async fn serve(app: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

fn client() -> Client<HttpConnector, Body> {
    Client::builder(TokioExecutor::new()).build_http()
}

/// A request in the form of [`request`], addressed to `server`.
pub(crate) fn to(server: SocketAddr, text: &str) -> Request {
    request(&text.replacen(" /", &format!(" http://{server}/"), 1))
}

pub(crate) async fn send(request: Request) -> Reply {
    Reply::read(client().request(request).await.unwrap()).await
}

fn cache() -> HttpCache {
    HttpCache::builder().build().unwrap()
}

#[tokio::test]
async fn an_axum_router_serves_hits_heads_and_ranges_of_its_nested_routes() {
    let calls = Arc::new(AtomicUsize::new(0));
    let page = async move |Path(shop): Path<String>| {
        (
            fields(FRESH),
            format!("{shop} {}", calls.fetch_add(1, SeqCst)),
        )
    };
    let server = serve(
        Router::new()
            .nest("/{shop}", Router::new().route("/menu", get(page)))
            .layer(cache()),
    )
    .await;
    for (text, body, length) in [
        ("GET /a/menu", "a 0", "3"),
        ("GET /b/menu", "b 1", "3"),
        ("GET /a/menu", "a 0", "3"),
        ("HEAD /a/menu", "", "3"),
        ("GET /b/menu\nrange: bytes=-1", "1", "1"),
    ] {
        let reply = send(to(server, text)).await;
        assert_eq!(
            (reply.body.as_str(), reply.field("content-length")),
            (body, Some(length)),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_hyper_server_sends_stored_trailers_and_lets_an_upgrade_through() {
    let origin = tower::service_fn(async |request: Request<hyper::body::Incoming>| {
        if !request.headers().contains_key("upgrade") {
            let trailers = async { Some(Ok(fields("sum: 7"))) };
            let body = Body::from_stream(futures_util::stream::iter([Ok::<_, Infallible>("body")]));
            let response = http::Response::builder()
                .header("cache-control", "max-age=100")
                .header("trailer", "sum");
            return response.body(Body::new(body.with_trailers(trailers)));
        }
        tokio::spawn(async {
            let mut stream = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
            stream.write_all(b"upgraded").await.unwrap();
        });
        http::Response::builder()
            .status(101)
            .header("upgrade", "tea")
            .header("connection", "upgrade")
            .body(Body::empty())
    });
    let (service, (listener, server)) = (
        TowerToHyperService::new(cache().layer(origin)),
        listen().await,
    );
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service.clone())
                    .with_upgrades(),
            );
        }
    });

    for handling in ["fwd=uri-miss; stored", "hit"] {
        let reply = send(to(server, "GET /\nte: trailers")).await;
        assert_eq!(
            (reply.handling().as_str(), reply.body.as_str()),
            (handling, "body")
        );
        assert_eq!(reply.trailers, Some(fields("sum: 7")));
    }
    let response = client()
        .request(to(server, "GET /\nupgrade: tea\nconnection: upgrade"))
        .await
        .unwrap();
    let mut greeting = String::new();
    TokioIo::new(hyper::upgrade::on(response).await.unwrap())
        .read_to_string(&mut greeting)
        .await
        .unwrap();
    assert_eq!(greeting, "upgraded");
}

#[tokio::test]
async fn a_hyper_client_stores_a_whole_response_and_not_one_cut_off() {
    let (listener, server) = listen().await;
    tokio::spawn(async move {
        for rest in [
            "content-length: 5\r\n\r\nwho",
            "transfer-encoding: chunked\r\n\r\n3\r\nwho\r\n",
            "content-length: 5\r\n\r\nwhole",
        ] {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            stream
                .write_all(format!("HTTP/1.1 200 OK\r\n{FRESH}\r\n{rest}").as_bytes())
                .await
                .unwrap();
        }
    });
    let client = cache().layer(client());
    for expected in [None, None, Some("whole"), Some("whole")] {
        let body = client
            .clone()
            .oneshot(to(server, "GET /"))
            .await
            .unwrap()
            .into_body()
            .collect()
            .await;
        assert_eq!(
            body.ok().map(|body| body.to_bytes()),
            expected.map(Into::into)
        );
    }
}

#[tokio::test]
async fn a_response_without_a_body_has_no_false_length() {
    let page = async || (fields(TAGGED), "hello");
    let with_trailers = async || {
        let body = Body::from_stream(futures_util::stream::iter([Ok::<_, Infallible>("hello")]));
        (
            fields(TAGGED),
            Body::new(body.with_trailers(async { Some(Ok(fields("sum: 7"))) })),
        )
    };
    let unchanged = async || (http::StatusCode::NOT_MODIFIED, fields(TAGGED));
    let app = Router::new()
        .route("/page", get(page))
        .route("/trailers", get(with_trailers))
        .route("/unchanged", get(unchanged));
    let server = serve(app.layer(cache())).await;
    for (text, status, length) in [
        ("HEAD /page", 200, Some("5")),
        ("HEAD /page", 200, Some("5")),
        ("GET /page\nif-none-match: \"1\"", 304, None),
        ("HEAD /page\nif-none-match: \"1\"", 304, None),
        ("HEAD /trailers", 200, None),
        ("HEAD /trailers", 200, None),
        ("GET /trailers", 200, None),
        ("HEAD /trailers", 200, None),
        ("HEAD /unchanged\ncookie: a=b", 304, None),
    ] {
        let reply = send(to(server, text)).await;
        assert_eq!(
            (reply.status, reply.field("content-length")),
            (status, length),
            "{text}"
        );
    }
}
