//! Real browsers: conditions, ranges, HEADs, offers to upgrade, and what they send that means nothing.

use std::time::Duration;

use axum::Router;
use axum::extract::OriginalUri;
use axum::routing::get;
use samovar::middleware::http::HttpCache;
use tower::ServiceExt;

use super::rig::{FRESH, Reply, Rig, TAGGED, fields, request};
use crate::advance;

const FILE: &str = "0123456789";
const DATED: &str = "cache-control: max-age=100\nlast-modified: Sun, 09 Sep 2001 01:46:40 GMT";

#[tokio::test(start_paused = true)]
async fn clients_with_conditions_share_one_call_that_fills_the_cache() {
    for (condition, lines, status) in [
        ("if-none-match: \"0\"", TAGGED, 200),
        ("if-none-match: \"1\"", TAGGED, 304),
        (
            "if-modified-since: Sat, 08 Sep 2001 01:46:40 GMT",
            DATED,
            200,
        ),
        (
            "if-modified-since: Sun, 09 Sep 2001 01:46:40 GMT",
            DATED,
            304,
        ),
    ] {
        let mut rig = Rig::new();
        let sent = rig.send_many(&format!("GET /\n{condition}"), 5).await;
        let arrival = rig.arrival().await;
        assert_eq!(arrival.field(condition.split(':').next().unwrap()), None);
        arrival.answer(200, lines, FILE);
        for sent in sent {
            let reply = sent.reply().await;
            let body = if status == 200 { FILE } else { "" };
            assert_eq!((reply.status, reply.body.as_str()), (status, body));
        }
        assert_eq!(rig.hit("GET /").await.body, FILE);
    }
}

#[tokio::test(start_paused = true)]
async fn conditions_reach_the_origin_once_its_response_is_known_to_be_private() {
    let mut rig = Rig::new();
    let (text, lines) = (
        "GET /\nif-none-match: \"1\"",
        "cache-control: private\netag: \"1\"",
    );
    let judged = rig.miss(text, 200, lines, FILE).await;
    assert_eq!((judged.status, judged.body.as_str()), (304, ""));
    let _sent = rig.send(text).await;
    assert_eq!(rig.arrival().await.field("if-none-match"), Some("\"1\""));
}

#[tokio::test(start_paused = true)]
async fn a_range_that_covers_the_whole_is_stored_as_the_whole() {
    let mut rig = Rig::new();
    let sent = rig.send_many("GET /\nrange: bytes=0-", 5).await;
    let lines = format!("{TAGGED}\ncontent-range: bytes 0-9/10");
    rig.arrival().await.answer(206, &lines, FILE);
    for sent in sent {
        let reply = sent.reply().await;
        assert_eq!((reply.status, reply.body.as_str()), (206, FILE));
    }
    let whole = rig.hit("GET /").await;
    assert_eq!((whole.status, whole.field("content-range")), (200, None));
}

#[tokio::test(start_paused = true)]
async fn after_a_part_of_a_small_file_the_whole_is_fetched_once() {
    let mut rig = Rig::new();
    let sent = rig.send_many("GET /\nrange: bytes=2-4", 5).await;
    let lines = format!("{TAGGED}\ncontent-range: bytes 2-4/10");
    rig.arrival().await.answer(206, &lines, "234");
    let second = rig.arrival().await;
    assert_eq!(second.field("range"), None);
    second.answer(200, TAGGED, FILE);
    for sent in sent {
        let reply = sent.reply().await;
        assert_eq!((reply.status, reply.body.as_str()), (206, "234"));
    }
    assert_eq!(rig.hit("GET /").await.body, FILE);
}

#[tokio::test(start_paused = true)]
async fn ranges_of_what_cannot_be_stored_go_to_the_origin_side_by_side() {
    for (control, total) in [(FRESH, 1 << 30), ("cache-control: private", 10)] {
        let mut rig = Rig::new();
        let lines = format!("{control}\ncontent-range: bytes 2-4/{total}");
        rig.miss("GET /\nrange: bytes=2-4", 206, &lines, "234")
            .await;
        let _sent = rig.send_many("GET /\nrange: bytes=5-", 2).await;
        for arrival in [rig.arrival().await, rig.arrival().await] {
            assert_eq!(arrival.field("range"), Some("bytes=5-"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn heads_share_one_call_and_are_stored_for_heads_alone() {
    let mut rig = Rig::new();
    let heads = rig.send_many("HEAD /", 3).await;
    let first = rig.arrival().await;
    let get = rig.send("GET /").await;
    let second = rig.arrival().await;
    first.answer(200, &format!("{TAGGED}\ncontent-length: 10"), "");
    for head in heads {
        assert_eq!(head.reply().await.field("content-length"), Some("10"));
    }
    assert_eq!(rig.hit("HEAD /").await.field("content-length"), Some("10"));
    assert_eq!(
        rig.hit("GET /\ncache-control: only-if-cached").await.status,
        504
    );

    second.answer(200, FRESH, "new");
    assert_eq!(get.reply().await.body, "new");
    assert_eq!(rig.hit("HEAD /").await.field("content-length"), Some("3"));
}

#[tokio::test(start_paused = true)]
async fn a_stored_head_is_validated_and_purged_like_any_response() {
    let mut rig = Rig::new();
    rig.miss("HEAD /", 200, &format!("{TAGGED}\ncontent-length: 10"), "")
        .await;
    advance(150).await;
    rig.miss("HEAD /", 304, TAGGED, "").await;
    assert_eq!(rig.hit("HEAD /").await.field("content-length"), Some("10"));
    rig.assert_miss("GET /").await;
    rig.miss("PUT /", 204, "", "").await;
    rig.assert_miss("HEAD /").await;
}

#[tokio::test(start_paused = true)]
async fn an_offer_of_another_transport_is_declined_and_uses_the_cache() {
    for offer in ["h2c", "TLS/1.2, HTTP/2.0"] {
        let mut rig = Rig::new();
        let text = format!(
            "GET /\nconnection: keep-alive, Upgrade, HTTP2-Settings\nupgrade: {offer}\nhttp2-settings: AA"
        );
        let sent = rig.send(&text).await;
        let arrival = rig.arrival().await;
        let seen = ["upgrade", "http2-settings", "connection"].map(|name| arrival.field(name));
        assert_eq!(seen, [None, None, Some("keep-alive")]);
        arrival.answer(200, FRESH, "tea");
        sent.reply().await;
        assert_eq!(rig.hit(&text).await.body, "tea");
        rig.assert_miss("GET /\nupgrade: h2c, websocket").await;
    }
}

#[tokio::test(start_paused = true)]
async fn ignored_cookies_reach_only_the_handlers_of_requests_that_bypass() {
    let mut rig = Rig::with(HttpCache::builder().ignore_cookies(["_ga*"]));
    let sent = rig.send("GET /\ncookie: _ga=1; _ga_X=2").await;
    let arrival = rig.arrival().await;
    assert_eq!(arrival.field("cookie"), None);
    arrival.answer(200, &format!("{FRESH}\nvary: cookie"), "tea");
    sent.reply().await;
    for text in ["GET /", "GET /\ncookie: _ga=3"] {
        assert_eq!(rig.hit(text).await.body, "tea");
    }
    for text in ["GET /\ncookie: _ga=1; id=ann", "POST /\ncookie: _ga=1"] {
        let _sent = rig.send(text).await;
        let cookie = text.split_once(": ").unwrap().1;
        assert_eq!(rig.arrival().await.field("cookie"), Some(cookie));
    }

    let mut rig = Rig::with(HttpCache::builder().ignore_cookies(["_ga"]).allow_cookie());
    let _sent = rig.send("GET /\ncookie: _ga=1; id=ann").await;
    assert_eq!(rig.arrival().await.field("cookie"), Some("id=ann"));
}

#[tokio::test]
async fn ignored_parameters_are_in_no_key_and_reach_no_handler() {
    let builder = HttpCache::builder().ignore_query_parameters(["utm_*"]);
    let cache = builder
        .default_ttl(Duration::from_secs(100))
        .build()
        .unwrap();
    let echo = async |OriginalUri(whole): OriginalUri, own: http::Uri| format!("{whole} {own}");
    let moved = async || fields("location: /shop/menu?utm_a=9&page=2");
    let routes = Router::new()
        .route("/menu", get(echo))
        .route("/order", axum::routing::post(moved));
    let app = Router::new().nest("/shop", routes.layer(cache.clone()));
    let send = async |text| Reply::read(app.clone().oneshot(request(text)).await.unwrap()).await;

    assert_eq!(
        send("GET /shop/menu?utm_a=1").await.body,
        "/shop/menu /menu"
    );
    assert_eq!(send("GET /shop/menu").await.handling(), "hit");
    let page = "GET /shop/menu?utm_b=%c3&page=2";
    assert_eq!(send(page).await.body, "/shop/menu?page=2 /menu?page=2");
    assert_eq!(send("GET /shop/menu?page=2&utm_c").await.handling(), "hit");
    cache
        .purge("http://a.test/shop/menu?page=2&utm_d=4")
        .await
        .unwrap();
    assert_eq!(send(page).await.handling(), "fwd=uri-miss; stored");
    send("POST /shop/order").await;
    assert_eq!(send(page).await.handling(), "fwd=uri-miss; stored");
}
