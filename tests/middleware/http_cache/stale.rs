//! RFC 5861.

use super::rig::{FRESH, Rig};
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
