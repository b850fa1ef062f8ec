//! RFC 5861.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Response, StatusCode};
use samovar::middleware::http::HttpCache;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use super::rig::{FRESH, Reply, Rig, fields, request};
use crate::{advance, settle};

const WHILE_REVALIDATING: &str =
    "cache-control: max-age=100, stale-while-revalidate=100\netag: \"1\"";
const IF_ERROR: &str = "cache-control: max-age=100, stale-if-error=100";

#[tokio::test(start_paused = true)]
async fn stale_is_served_at_once_while_one_request_for_the_whole_revalidates() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, WHILE_REVALIDATING, "old").await;
    advance(150).await;
    assert_eq!(
        rig.send("GET /\nrange: bytes=0-0\nif-none-match: \"0\"")
            .await
            .reply()
            .await
            .status,
        206
    );
    let background = rig.arrival().await;
    assert_eq!(
        (background.field("if-none-match"), background.field("range")),
        (Some("\"1\""), None)
    );
    let stale = rig.hit("GET /").await;
    assert_eq!(stale.body, "old");
    assert!(stale.field("cache-status").unwrap().contains("hit; ttl=-"));

    background.answer(200, FRESH, "new");
    settle().await;
    assert_eq!(rig.hit("GET /").await.body, "new");
    assert_eq!(rig.cache.stats().stale_served(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_failed_revalidation_is_retried_but_does_not_extend_the_window() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, WHILE_REVALIDATING, "old").await;
    advance(150).await;
    for _ in 0..2 {
        assert_eq!(rig.miss("GET /", 503, "", "down").await.body, "old");
        settle().await;
    }
    advance(100).await;
    assert_eq!(rig.miss("GET /", 503, "", "down").await.body, "down");
}

#[tokio::test(start_paused = true)]
async fn stale_stands_in_for_an_error_within_its_window_for_waiters_too() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, IF_ERROR, "old").await;
    advance(150).await;
    let covered = rig.miss("GET /", 503, "", "down").await;
    assert_eq!(
        (covered.handling().as_str(), covered.body.as_str()),
        ("fwd=stale; fwd-status=503", "old")
    );

    let sent = [rig.send("GET /").await, rig.send("GET /").await];
    rig.arrival().await.reply.send_error("refused");
    for sent in sent {
        assert_eq!(sent.reply().await.body, "old");
    }
    advance(100).await;
    assert_eq!(rig.miss("GET /", 503, "", "down").await.status, 503);
}

#[tokio::test(start_paused = true)]
async fn an_error_is_passed_on_without_the_directive() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, FRESH, "old").await;
    advance(150).await;
    assert_eq!(rig.miss("GET /", 500, "", "").await.status, 500);
}

#[tokio::test(start_paused = true)]
async fn what_was_superseded_or_purged_does_not_come_back_on_an_error() {
    let mut rig = Rig::new();
    rig.miss("GET /gone", 200, IF_ERROR, "old").await;
    rig.miss("GET /purged", 200, IF_ERROR, "old").await;
    advance(150).await;
    assert_eq!(rig.miss("GET /gone", 404, "", "").await.status, 404);
    assert_eq!(rig.miss("GET /gone", 503, "", "").await.status, 503);

    let sent = rig.send("GET /purged").await;
    rig.cache.purge("http://a.test/purged").await.unwrap();
    rig.arrival().await.answer(503, "", "");
    assert_eq!(sent.reply().await.status, 503);
}

#[tokio::test(start_paused = true)]
async fn a_head_revalidates_as_a_head_and_never_stores_its_empty_body() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, WHILE_REVALIDATING, "old").await;
    advance(150).await;
    rig.send("HEAD /").await.reply().await;
    let background = rig.arrival().await;
    assert_eq!(background.request.method(), "HEAD");
    background.answer(200, &format!("{FRESH}\netag: \"2\""), "");
    settle().await;
    rig.assert_miss("GET /").await;
}

#[tokio::test(start_paused = true)]
async fn a_head_leaves_the_response_that_stands_in_for_an_error() {
    for (status, lines) in [
        (200, IF_ERROR),
        (200, ""),
        (200, &format!("{IF_ERROR}\ncontent-length: 99")),
        (200, &format!("{IF_ERROR}\netag: \"2\"")),
        (404, ""),
        (405, FRESH),
    ] {
        let mut rig = Rig::with(HttpCache::builder().max_variants(1));
        rig.miss("GET /", 200, IF_ERROR, "old").await;
        advance(150).await;
        rig.miss("HEAD /", status, lines, "").await;
        assert_eq!(rig.miss("GET /", 503, "", "").await.body, "old", "{lines}");
    }
}

/// The calls that reach a failing origin while a client asks ten times a second for a minute.
async fn calls_in_an_outage(control: &'static str, error: &'static str) -> Vec<u64> {
    let (start, calls) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let seen = calls.clone();
    let origin = service_fn(move |_| {
        let second = start.elapsed().as_secs();
        seen.lock().unwrap().push(second);
        let is_down = (10..70).contains(&second);
        let mut response = Response::new(if second < 70 { "old" } else { "new" }.to_owned());
        *response.headers_mut() = fields(if is_down { error } else { control });
        *response.status_mut() = if is_down {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::OK
        };
        async { Ok::<_, Infallible>(response) }
    });
    let service = HttpCache::builder().build().unwrap().layer(origin);
    let ask = async || Reply::read(service.clone().oneshot(request("GET /")).await.unwrap()).await;
    ask().await;
    advance(10).await;
    for _ in 0..599 {
        assert_eq!(ask().await.status, 200);
        sleep(Duration::from_millis(100)).await;
    }
    let during = calls.lock().unwrap()[1..].to_vec();
    advance(61).await;
    ask().await;
    settle().await;
    assert_eq!(ask().await.body, "new");
    during
}

#[tokio::test(start_paused = true)]
async fn failed_revalidations_back_off_and_heed_retry_after() {
    for control in [
        "cache-control: max-age=5, stale-while-revalidate=999",
        "cache-control: max-age=5, stale-if-error=999",
    ] {
        let calls = calls_in_an_outage(control, "").await;
        assert!((7..=9).contains(&calls.len()), "{calls:?}");
        assert_eq!(
            calls_in_an_outage(control, "retry-after: 25").await,
            [10, 35, 60]
        );
        assert_eq!(
            calls_in_an_outage(control, "retry-after: 99999").await,
            [10]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_origin_holds_up_no_client_that_a_stale_response_can_answer_for_long() {
    let mut rig = Rig::with(HttpCache::builder().max_wait(Duration::from_secs(2)));
    rig.miss("GET /", 200, IF_ERROR, "old").await;
    advance(150).await;
    let _leader = rig.send("GET /").await;
    let hung = rig.arrival().await;
    assert_eq!(rig.hit("GET /").await.body, "old");

    hung.answer(503, "", "");
    let _probe = rig.send("GET /").await;
    let (_hung, start) = (rig.arrival().await, Instant::now());
    assert_eq!(rig.hit("GET /").await.body, "old");
    assert!(start.elapsed() < Duration::from_millis(100));
}

#[tokio::test(start_paused = true)]
async fn the_default_stale_if_error_is_for_responses_that_name_none_and_do_not_forbid_it() {
    for (lines, is_covered) in [
        (FRESH, true),
        ("cache-control: max-age=100, stale-if-error=0", false),
        ("cache-control: max-age=100, must-revalidate", false),
        ("cache-control: s-maxage=100", false),
        ("cache-control: no-cache\netag: \"1\"", false),
        ("etag: \"1\"", false),
        ("", false),
    ] {
        let builder = HttpCache::builder().keep_stale(Duration::from_secs(10));
        let mut rig = Rig::with(builder.default_stale_if_error(Duration::from_secs(100)));
        rig.miss("GET /", 200, lines, "old").await;
        advance(if lines.contains("=100") { 150 } else { 1 }).await;
        assert_eq!(
            rig.miss("GET /", 503, "", "").await.status == 200,
            is_covered,
            "{lines}"
        );
        advance(100).await;
        assert_eq!(rig.miss("GET /", 503, "", "").await.status, 503);
    }
}

#[tokio::test(start_paused = true)]
async fn s_maxage_forbids_stale_use_unless_the_operator_says_otherwise() {
    for directive in ["stale-while-revalidate=100", "stale-if-error=100"] {
        for (is_allowed, more) in [(false, ""), (true, ""), (true, ", must-revalidate")] {
            let builder = HttpCache::builder().keep_stale(Duration::ZERO);
            let mut rig = Rig::with(if is_allowed {
                builder.allow_stale_with_s_maxage()
            } else {
                builder
            });
            let lines = format!("cache-control: s-maxage=10, {directive}{more}");
            rig.miss("GET /", 200, &lines, "old").await;
            advance(50).await;
            let is_served = rig.miss("GET /", 503, "", "").await.status == 200;
            assert_eq!(is_served, is_allowed && more.is_empty(), "{lines}");
        }
    }
}
