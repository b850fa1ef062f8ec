//! Concurrent requests for one URL.

use std::time::Duration;

use samovar::middleware::http::HttpCache;
use tokio_test::{assert_pending, assert_ready_ok};
use tower::limit::ConcurrencyLimit;
use tower::{Layer, ServiceExt};
use tower_test::mock;

use super::rig::{FRESH, Rig, Sent, TAGGED, request};
use crate::{advance, settle};

/// Takes a request for each of `sent` before answering any, which shows that none is queued.
async fn assert_each_gets_its_own(rig: &mut Rig, sent: Vec<Sent>, lines: &str) {
    let mut arrivals = Vec::new();
    for _ in &sent {
        arrivals.push(rig.arrival().await);
    }
    for (n, arrival) in arrivals.into_iter().enumerate() {
        arrival.answer(200, lines, &n.to_string());
    }
    let (count, mut bodies) = (sent.len(), Vec::new());
    for sent in sent {
        bodies.push(sent.reply().await.body.parse::<usize>().unwrap());
    }
    bodies.sort_unstable();
    assert_eq!(bodies, Vec::from_iter(0..count));
}

#[tokio::test(start_paused = true)]
async fn misses_and_then_revalidations_reach_the_origin_once() {
    let mut rig = Rig::new();
    for (status, body, reason) in [(200, "body", "uri-miss"), (304, "", "stale")] {
        let mut sent = rig.send_many("GET /", 50).await;
        rig.arrival().await.answer(status, TAGGED, body);
        assert_eq!(sent.remove(0).reply().await.body, "body");
        for waiter in sent {
            let reply = waiter.reply().await;
            assert_eq!(
                (reply.handling(), reply.body.as_str()),
                (format!("fwd={reason}; collapsed"), "body")
            );
        }
        rig.assert_origin_idle().await;
        advance(150).await;
    }
    assert_eq!(
        (rig.cache.stats().misses(), rig.cache.stats().collapsed()),
        (2, 98)
    );
}

#[tokio::test(start_paused = true)]
async fn each_waiter_gets_the_form_that_it_asked_for() {
    let mut rig = Rig::new();
    let _leader = rig.send("GET /").await;
    let head = rig.send("HEAD /").await;
    let (part, unchanged) = (
        rig.send("GET /\nrange: bytes=1-2").await,
        rig.send("GET /\nif-none-match: \"1\"").await,
    );
    rig.arrival().await.answer(200, TAGGED, "body");
    assert_eq!(head.reply().await.body, "");
    assert_eq!(part.reply().await.body, "od");
    assert_eq!(unchanged.reply().await.status, 304);
}

#[tokio::test(start_paused = true)]
async fn waiters_for_other_variants_regroup_and_fetch_side_by_side() {
    let mut rig = Rig::new();
    let mut sent = Vec::new();
    for language in ["en", "de", "fr"].repeat(3) {
        sent.push((
            language,
            rig.send(&format!("GET /\nlanguage: {language}")).await,
        ));
    }
    let answer = |arrival: super::rig::Arrival| {
        let language = arrival.field("language").unwrap().to_owned();
        arrival.answer(200, &format!("{FRESH}\nvary: language"), &language);
    };
    answer(rig.arrival().await);
    [rig.arrival().await, rig.arrival().await]
        .into_iter()
        .for_each(answer);
    for (language, sent) in sent {
        assert_eq!(sent.reply().await.body, language);
        assert_eq!(
            rig.hit(&format!("GET /\nlanguage: {language}")).await.body,
            language
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_unshareable_response_goes_to_no_waiter_and_its_url_stops_queueing() {
    for (text, lines) in [
        ("GET /", "cache-control: private, max-age=100"),
        ("GET /", "cache-control: max-age=100\nset-cookie: id=1"),
        ("GET /", "cache-control: max-age=100\nvary: *"),
        ("GET /", "cache-control: no-cache\netag: \"1\""),
        ("GET /\nauthorization: someone", FRESH),
    ] {
        let mut rig = Rig::new();
        let (leader, waiters) = (rig.send(text).await, rig.send_many(text, 5).await);
        rig.arrival().await.answer(200, lines, "the leader's");
        assert_eq!(leader.reply().await.body, "the leader's");
        assert_each_gets_its_own(&mut rig, waiters, lines).await;
        let later = rig.send_many(text, 5).await;
        assert_each_gets_its_own(&mut rig, later, lines).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_url_that_becomes_cacheable_collapses_again() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, "cache-control: no-store", "").await;
    rig.miss("GET /", 200, FRESH, "").await;
    // Neither may switch collapsing off for everyone else.
    rig.miss("GET /\nauthorization: ann", 200, FRESH, "").await;
    rig.miss("GET /\ncache-control: no-cache", 500, "", "")
        .await;
    advance(150).await;
    let _sent = rig.send_many("GET /", 5).await;
    let _only = rig.arrival().await;
    rig.assert_origin_idle().await;
}

#[tokio::test(start_paused = true)]
async fn an_error_goes_to_the_leader_alone() {
    let mut rig = Rig::new();
    let (leader, waiters) = (rig.send("GET /").await, rig.send_many("GET /", 3).await);
    rig.arrival().await.reply.send_error("down");
    assert_eq!(leader.0.await.unwrap().unwrap_err().to_string(), "down");
    assert_each_gets_its_own(&mut rig, waiters, FRESH).await;
}

#[tokio::test(start_paused = true)]
async fn a_hung_leader_holds_waiters_for_max_wait_and_cannot_undo_a_later_response() {
    let mut rig = Rig::with(HttpCache::builder().max_wait(Duration::from_secs(30)));
    let (leader, waiter) = (rig.send("GET /").await, rig.send("GET /").await);
    let hung = rig.arrival().await;
    advance(29).await;
    rig.assert_origin_idle().await;
    rig.arrival().await.answer(200, FRESH, "later");
    assert_eq!(
        waiter.reply().await.handling(),
        "fwd=uri-miss; stored; collapsed=?0"
    );
    hung.answer(200, FRESH, "earlier");
    assert_eq!(leader.reply().await.body, "earlier");
    assert_eq!(rig.hit("GET /").await.body, "later");
}

#[tokio::test(start_paused = true)]
async fn readiness_is_the_inner_services() {
    let (mut service, mut origin) = mock::spawn_layer(HttpCache::builder().build().unwrap());
    origin.allow(0);
    assert_pending!(service.poll_ready());
    origin.allow(1);
    assert_ready_ok!(service.poll_ready());
    let sent = Sent(tokio::spawn(service.call(request("GET /"))));
    let (request, reply) = super::rig::soon("request", origin.next_request())
        .await
        .unwrap();
    super::rig::Arrival { request, reply }.answer(200, "", "body");
    assert_eq!(sent.reply().await.body, "body");
}

#[tokio::test(start_paused = true)]
async fn waiters_hold_no_permit_of_a_concurrency_limit() {
    let (mut rig, (mock, origin)) = (Rig::new(), mock::pair());
    rig.origin = origin;
    let limited = rig.cache.layer(ConcurrencyLimit::new(mock, 2));
    for text in ["GET /a", "GET /a", "GET /a", "GET /b", "GET /c"] {
        tokio::spawn(limited.clone().oneshot(request(text)));
        settle().await;
    }
    let held = [rig.arrival().await, rig.arrival().await];
    assert_eq!(
        held.each_ref().map(|arrival| arrival.request.uri().path()),
        ["/a", "/b"]
    );
    rig.assert_origin_idle().await;
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_shared_is_remembered_for_its_own_variant() {
    for (user, vary) in [
        ("cookie: id=ann", "cookie"),
        ("cookie: id=ann", "x"),
        ("x-api-key: ann", "x-api-key"),
    ] {
        for is_stored in [false, true] {
            let mut rig = Rig::with(HttpCache::builder().allow_cookie());
            let private = format!("cache-control: private\nvary: {vary}");
            if is_stored {
                rig.miss("GET /", 200, &format!("{TAGGED}\nvary: {vary}"), "")
                    .await;
                advance(150).await;
            }
            let signed_in = format!("GET /\n{user}");
            rig.miss(&signed_in, 200, &private, "").await;
            let own = rig.send_many(&signed_in, 3).await;
            assert_each_gets_its_own(&mut rig, own, &private).await;

            let _strangers = rig.send_many("GET /", 5).await;
            let only = rig.arrival().await;
            assert_eq!(only.field("if-none-match").is_some(), is_stored);
            rig.assert_origin_idle().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn strangers_who_waited_for_a_private_response_share_the_next_call() {
    let mut rig = Rig::new();
    let _ann = rig.send("GET /\nx-api-key: ann").await;
    let strangers = rig.send_many("GET /", 5).await;
    rig.arrival()
        .await
        .answer(200, "cache-control: private\nvary: x-api-key", "ann's");
    rig.arrival()
        .await
        .answer(200, &format!("{FRESH}\nvary: x-api-key"), "welcome");
    for stranger in strangers {
        assert_eq!(stranger.reply().await.body, "welcome");
    }
    rig.assert_origin_idle().await;
}

#[tokio::test(start_paused = true)]
async fn an_error_that_one_request_draws_does_not_stop_the_others_sharing_a_call() {
    let mut rig = Rig::new();
    let (_faulty, waiters) = (rig.send("GET /").await, rig.send_many("GET /", 3).await);
    rig.arrival().await.answer(431, "", "");
    let later = rig.send_many("GET /", 3).await;
    rig.arrival().await.answer(200, FRESH, "tea");
    for sent in waiters.into_iter().chain(later) {
        assert_eq!(sent.reply().await.body, "tea");
    }
    rig.assert_origin_idle().await;
}
