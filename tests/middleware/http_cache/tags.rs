//! Purging by the tags in `Surrogate-Key` and `Cache-Tag`.

use samovar::middleware::http::{HttpCache, HttpCacheBuilder, PurgeError};

use super::rig::{FRESH, Reply, Rig, TAGGED, data};
use crate::advance;

fn builder() -> HttpCacheBuilder {
    HttpCache::builder().tag_fields(["Surrogate-Key", "Cache-Tag"])
}

pub(super) fn keyed(tags: &str) -> String {
    format!("{FRESH}\nsurrogate-key: {tags}")
}

fn numbered(tags: std::ops::Range<u32>) -> String {
    Vec::from_iter(tags.map(|n| n.to_string())).join(" ")
}

#[tokio::test(start_paused = true)]
async fn a_purge_removes_what_has_the_tag_however_it_is_listed_and_nothing_else() {
    let mut rig = Rig::with(builder());
    let cases = [
        ("surrogate-key: a", true),
        ("surrogate-key: b  a\tc", true),
        ("surrogate-key: a, b", true),
        ("cache-tag: b,a", true),
        ("cache-tag: b\ncache-tag: a", true),
        ("surrogate-key: b\ncache-tag: a", true),
        ("surrogate-key: A ab ba", false),
        ("xkey: a", false),
    ];
    for (n, (lines, _)) in cases.iter().enumerate() {
        rig.miss(
            &format!("GET /{n}"),
            200,
            &format!("{FRESH}\n{lines}"),
            "tea",
        )
        .await;
    }
    rig.miss("HEAD /head", 200, &keyed("a"), "").await;
    assert_eq!(rig.hit("GET /0").await.field("surrogate-key"), Some("a"));
    rig.cache.purge_tag("a").await.unwrap();
    for (n, (_, is_purged)) in cases.into_iter().enumerate() {
        match is_purged {
            true => rig.assert_miss(&format!("GET /{n}")).await,
            false => assert_eq!(rig.hit(&format!("GET /{n}")).await.body, "tea"),
        }
    }
    rig.assert_miss("HEAD /head").await;
    rig.miss("GET /again", 200, &keyed("a"), "new").await;
    assert_eq!(rig.hit("GET /again").await.body, "new");
}

#[tokio::test(start_paused = true)]
async fn a_response_in_flight_is_held_back_only_if_it_has_the_tag() {
    let mut rig = Rig::with(builder());
    let (a, b) = (rig.send("GET /a").await, rig.send("GET /b").await);
    let (at_a, at_b) = (rig.arrival().await, rig.arrival().await);
    rig.cache.purge_tag("a").await.unwrap();
    let (late_a, late_b) = (rig.send_many("GET /a", 3).await, rig.send("GET /b").await);
    at_a.answer(200, &keyed("a"), "old");
    at_b.answer(200, &keyed("b"), "old");
    rig.arrival().await.answer(200, &keyed("a"), "new");
    for sent in [a, b, late_b] {
        assert_eq!(sent.reply().await.body, "old");
    }
    for sent in late_a {
        assert_eq!(sent.reply().await.body, "new");
    }
    assert_eq!(rig.hit("GET /a").await.body, "new");
    assert_eq!(rig.hit("GET /b").await.body, "old");
}

#[tokio::test(start_paused = true)]
async fn later_requests_do_not_read_a_slow_body_that_has_the_tag() {
    for has_head in [false, true] {
        let mut rig = Rig::with(builder());
        let first = rig.send("GET /").await;
        let mut arrival = Some(rig.arrival().await);
        let mut answer = || arrival.take().unwrap().stream(&keyed("a"));
        let feed = has_head.then(&mut answer);
        advance(2).await;
        rig.cache.purge_tag("a").await.unwrap();
        let late = rig.send_many("GET /", 3).await;
        let feed = feed.unwrap_or_else(answer);
        rig.arrival().await.answer(200, &keyed("a"), "new");
        for sent in late {
            assert_eq!(sent.reply().await.body, "new");
        }
        feed.send(data("old")).unwrap();
        drop(feed);
        assert_eq!(Reply::read(first.response().await).await.body, "old");
        assert_eq!(rig.hit("GET /").await.body, "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_purged_response_is_neither_renewed_nor_a_stand_in() {
    for (status, lines, body) in [(304, "surrogate-key: b", "old"), (503, "", "")] {
        let mut rig = Rig::with(builder());
        let stored = format!("{TAGGED}\ncache-control: stale-if-error=900\nsurrogate-key: a");
        rig.miss("GET /", 200, &stored, "old").await;
        advance(200).await;
        let first = rig.send("GET /").await;
        let validation = rig.arrival().await;
        rig.cache.purge_tag("a").await.unwrap();
        let late = rig.send("GET /").await;
        validation.answer(status, lines, "");
        rig.arrival().await.answer(200, FRESH, "new");
        assert_eq!(first.reply().await.body, body);
        assert_eq!(late.reply().await.body, "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_with_too_many_tags_or_too_long_a_one_is_not_stored() {
    let mut rig = Rig::with(builder());
    let longest = "x".repeat(1024);
    for tags in [
        numbered(0..129),
        format!("{longest}x"),
        "a\nconnection: surrogate-key".into(),
    ] {
        let reply = rig.miss("GET /", 200, &keyed(&tags), "tea").await;
        assert_eq!(reply.handling(), "fwd=uri-miss; detail=tags");
    }
    let most = format!("{0} {0} {longest}", numbered(0..127));
    rig.miss("GET /", 200, &keyed(&most), "tea").await;
    rig.hit("GET /").await;
    rig.cache.purge_tag(&longest).await.unwrap();
    rig.assert_miss("GET /").await;
}

#[tokio::test(start_paused = true)]
async fn the_oldest_variants_give_way_when_a_url_has_too_many_tags() {
    let mut rig = Rig::with(builder());
    for n in 0..3 {
        let lines = keyed(&numbered(n * 50..n * 50 + 50)) + "\nvary: x";
        rig.miss(&format!("GET /\nx: {n}"), 200, &lines, "tea")
            .await;
    }
    rig.assert_miss("GET /\nx: 0").await;
    rig.hit("GET /\nx: 1").await;
    rig.hit("GET /\nx: 2").await;
    rig.cache.purge_tag("50").await.unwrap();
    rig.assert_miss("GET /\nx: 1").await;
}

#[tokio::test(start_paused = true)]
async fn a_purge_that_could_find_nothing_says_why() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, &keyed(&numbered(0..500)), "tea")
        .await;
    rig.hit("GET /").await;
    assert!(matches!(
        rig.cache.purge_tag("1").await,
        Err(PurgeError::NoTagFields)
    ));

    let cache = builder().build().unwrap();
    for tag in ["", "a b", "a,b", &"x".repeat(1025)] {
        assert!(
            matches!(
                cache.purge_tag(tag).await,
                Err(PurgeError::InvalidTag { .. })
            ),
            "{tag}"
        );
    }
    let error = HttpCache::builder()
        .tag_fields(["Surrogate-Key, Cache-Tag"])
        .build();
    assert!(
        error
            .unwrap_err()
            .to_string()
            .starts_with("`tag_fields` must be names")
    );
}
