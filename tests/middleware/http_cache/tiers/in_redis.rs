#[path = "../../../tier/server.rs"]
mod server;

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use samovar::middleware::http::{HttpCache, HttpCacheBuilder, PurgeError};
use samovar::tier::{RedisTier, Tiers};

use self::server::Server;
use super::super::proxy::{Proxy, counting_origin};
use super::super::rig::{FRESH, Rig, TAGGED, soon};
use super::super::tags::keyed;
use super::{assert_has_the_page_and_no_credential, offer_credentials};

/// With a timeout that a loaded machine does not reach.
async fn two_proxies(origin: SocketAddr, redis: &Server) -> [Proxy; 2] {
    let arguments = ["--redis", &redis.url(), "--redis-timeout=4000"];
    [
        Proxy::start(origin, &arguments).await,
        Proxy::start(origin, &arguments).await,
    ]
}

/// With times that neither a loaded machine nor a held response can reach.
async fn in_redis(redis: &Server) -> HttpCacheBuilder {
    let patience = Duration::from_secs(60);
    let tier = RedisTier::builder(redis.url(), "test")
        .timeout(patience / 2)
        .lease(patience)
        .connect()
        .await
        .unwrap();
    HttpCache::builder()
        .max_wait(patience)
        .tiers(Tiers::new("test").shared(tier))
}

async fn two_rigs(redis: &Server) -> (Rig, Rig) {
    (
        Rig::with(in_redis(redis).await),
        Rig::with(in_redis(redis).await),
    )
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sixty_concurrent_requests_over_two_proxies_reach_the_origin_once() {
    let (redis, (origin, requests)) = (
        Server::start(),
        counting_origin(Duration::from_millis(500)).await,
    );
    let proxies = two_proxies(origin, &redis).await;
    for reply in join_all(
        proxies
            .iter()
            .cycle()
            .take(60)
            .map(|proxy| proxy.send("GET /page")),
    )
    .await
    {
        assert_eq!(reply.body, "1 GET /page");
    }
    assert_eq!(requests.load(SeqCst), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_post_through_one_proxy_invalidates_the_other_within_200_ms() {
    let (redis, (origin, _)) = (Server::start(), counting_origin(Duration::ZERO).await);
    let [writer, reader] = two_proxies(origin, &redis).await;
    let mut delays = Vec::new();
    for _ in 0..9 {
        let old = reader.send("GET /page").await.body;
        // A client can have the whole body before Redis does, so the reader's second request may wait.
        for proxy in [&writer, &reader] {
            assert_eq!(proxy.send("GET /page").await.body, old);
        }
        assert_eq!(reader.send("GET /page").await.handling(), "hit");
        writer.send("POST /page").await;
        let (posted, mut last_stale) = (Instant::now(), Duration::ZERO);
        while let asked = posted.elapsed()
            && reader.send("GET /page").await.body == old
        {
            assert!(
                asked < Duration::from_secs(10),
                "the other proxy was never invalidated"
            );
            last_stale = asked;
        }
        delays.push(last_stale);
    }
    // One round may meet a machine that has stalled.
    assert!(
        delays
            .iter()
            .filter(|&&delay| delay >= Duration::from_millis(200))
            .count()
            <= 1,
        "{delays:?}"
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_response_in_flight_is_not_stored_over_another_instances_purge() {
    let redis = Server::start();
    let (mut here, mut there) = two_rigs(&redis).await;
    let sent = here.send("GET /").await;
    let arrival = here.arrival().await;
    there.miss("POST /", 204, "", "").await;
    let joined_after_the_change = here.send("GET /").await;
    arrival.answer(200, FRESH, "old");
    assert_eq!(sent.reply().await.body, "old");
    here.arrival().await.answer(200, FRESH, "new");
    assert_eq!(joined_after_the_change.reply().await.body, "new");
    assert_eq!(there.hit("GET /").await.body, "new");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_new_variant_does_not_bring_back_those_that_another_instance_purged() {
    let redis = Server::start();
    let (mut here, there) = two_rigs(&redis).await;
    let varies = format!("{FRESH}\nvary: n");
    for round in 0..50 {
        here.miss(&format!("GET /{round}\nn: 1"), 200, &varies, "purged")
            .await;
        there
            .cache
            .purge(&format!("http://a.test/{round}"))
            .await
            .unwrap();
        here.miss(&format!("GET /{round}\nn: 2"), 200, &varies, "new")
            .await;
        let reply = there
            .send(&format!(
                "GET /{round}\nn: 1\ncache-control: only-if-cached"
            ))
            .await
            .reply()
            .await;
        assert_eq!(reply.status, 504);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_fleet_revalidates_once() {
    let redis = Server::start();
    let (mut here, mut there) = two_rigs(&redis).await;
    here.miss("GET /", 200, TAGGED, "body").await;
    // Redis has no paused clock, so the requests ask for more life than the response has.
    let demanding = "GET /\ncache-control: min-fresh=500";
    let first = there.send(demanding).await;
    let validation = there.arrival().await;
    let second = here.send(demanding).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    validation.answer(304, "cache-control: max-age=1000", "");
    assert_eq!(
        [first.reply().await.body, second.reply().await.body],
        ["body", "body"]
    );
    here.assert_origin_idle().await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_private_response_frees_the_other_instance_at_once() {
    let redis = Server::start();
    let (mut here, mut there) = two_rigs(&redis).await;
    let first = here.send("GET /").await;
    let arrival = here.arrival().await;
    let second = there.send("GET /").await;
    arrival.answer(200, "cache-control: private", "first");
    there
        .arrival()
        .await
        .answer(200, "cache-control: private", "second");
    assert_eq!(
        [first.reply().await.body, second.reply().await.body],
        ["first", "second"]
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_redis_gone_requests_are_served_and_a_purge_says_that_it_failed() {
    let mut redis = Server::start();
    let tier = RedisTier::builder(redis.url(), "test")
        .connect()
        .await
        .unwrap();
    let mut rig = Rig::with(HttpCache::builder().tiers(Tiers::new("test").shared(tier)));
    redis.kill();
    assert_eq!(rig.miss("GET /", 200, FRESH, "body").await.body, "body");
    assert_eq!(rig.miss("POST /", 204, "", "").await.status, 204);
    rig.assert_miss("GET /").await;
    assert!(matches!(
        rig.cache.purge("http://a.test/").await,
        Err(PurgeError::Tier(_))
    ));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_credential_reaches_redis() {
    let redis = Server::start();
    redis.command::<()>("CONFIG SET rdbcompression no");
    offer_credentials(&mut Rig::with(
        in_redis(&redis).await.allow_cookie().allow_set_cookie(),
    ))
    .await;
    redis.command::<()>("SAVE");
    let folder = redis.command::<Vec<String>>("CONFIG GET dir").remove(1);
    assert_has_the_page_and_no_credential(&std::fs::read(format!("{folder}/dump.rdb")).unwrap());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_purge_by_tag_reaches_another_instances_responses_and_fetches() {
    let redis = Server::start();
    let open = async || Rig::with(in_redis(&redis).await.tag_fields(["surrogate-key"]));
    let (mut here, mut there) = (open().await, open().await);
    here.miss("GET /stored", 200, &keyed("a"), "old").await;
    here.miss("GET /other", 200, &keyed("b"), "old").await;
    let sent = here.send("GET /").await;
    let arrival = here.arrival().await;
    there.cache.purge_tag("a").await.unwrap();
    let joined_after_the_purge = here.send("GET /").await;
    arrival.answer(200, &keyed("a"), "old");
    assert_eq!(sent.reply().await.body, "old");
    here.arrival().await.answer(200, &keyed("a"), "new");
    assert_eq!(joined_after_the_purge.reply().await.body, "new");
    assert_eq!(there.hit("GET /").await.body, "new");
    assert_eq!(there.hit("GET /other").await.body, "old");
    there.assert_miss("GET /stored").await;
    let is_held = async || {
        let sent = here.send("GET /stored\ncache-control: only-if-cached");
        sent.await.reply().await.status == 200
    };
    soon("purge of the other instance", async {
        while is_held().await {}
    })
    .await;
}
