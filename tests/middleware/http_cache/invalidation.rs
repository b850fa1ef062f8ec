//! Purges and unsafe methods, also when they race with a response.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use axum::body::Body;
use http::{Request, Response, Version};
use samovar::middleware::http::{HttpCache, PurgeError};
use tower::{Layer, ServiceExt};

use super::rig::{FRESH, Reply, Rig, Sent, TAGGED, data, request};
use crate::{advance, settle};

#[derive(Clone, Copy, Debug)]
enum Way {
    Purge,
    PurgeAll,
    Post,
}

const WAYS: [Way; 3] = [Way::Purge, Way::PurgeAll, Way::Post];

async fn invalidate(rig: &mut Rig, way: Way) {
    match way {
        Way::Purge => rig.cache.purge("https://A.test/").await.unwrap(),
        Way::PurgeAll => rig.cache.purge_all().await.unwrap(),
        Way::Post => assert_eq!(
            rig.miss("POST /\ncookie: a=b", 204, "", "")
                .await
                .handling(),
            "fwd=method"
        ),
    }
}

#[tokio::test(start_paused = true)]
async fn every_variant_is_removed() {
    for way in WAYS {
        let mut rig = Rig::new();
        for text in ["GET /\nn: 1", "GET /\nn: 2"] {
            rig.miss(text, 200, &format!("{FRESH}\nvary: n"), "").await;
        }
        invalidate(&mut rig, way).await;
        rig.assert_miss("GET /\nn: 1").await;
        rig.assert_miss("GET /\nn: 2").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_in_flight_is_neither_stored_nor_given_to_later_requests() {
    for way in WAYS {
        let mut rig = Rig::new();
        let (leader, waiter) = (rig.send("GET /").await, rig.send("GET /").await);
        let old = rig.arrival().await;
        invalidate(&mut rig, way).await;
        let later = rig.send("GET /").await;
        let new = rig.arrival().await;
        old.answer(200, FRESH, "old");
        assert_eq!(leader.reply().await.body, "old");
        assert_eq!(
            rig.hit("GET /\ncache-control: only-if-cached").await.status,
            504,
            "{way:?}"
        );
        new.answer(200, FRESH, "new");
        assert_eq!(later.reply().await.body, "new");
        assert_eq!(waiter.reply().await.status, 200);
        assert_eq!(rig.hit("GET /").await.body, "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_in_flight_is_not_stored() {
    for way in WAYS {
        let mut rig = Rig::new();
        let sent = rig.send("GET /").await;
        let feed = rig.arrival().await.stream(FRESH);
        feed.send(data("old")).unwrap();
        settle().await;
        invalidate(&mut rig, way).await;
        drop(feed);
        assert_eq!(sent.reply().await.body, "old");
        rig.assert_miss("GET /").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_in_flight_does_not_bring_the_response_back() {
    for (way, lines) in WAYS.into_iter().flat_map(|way| {
        [
            (way, ""),
            (way, "\ncache-control: stale-while-revalidate=100"),
        ]
    }) {
        let mut rig = Rig::new();
        rig.miss("GET /", 200, &format!("{TAGGED}{lines}"), "old")
            .await;
        advance(150).await;
        let sent = rig.send("GET /").await;
        let validation = rig.arrival().await;
        invalidate(&mut rig, way).await;
        validation.answer(304, TAGGED, "");
        sent.reply().await;
        settle().await;
        rig.assert_miss("GET /").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_invalidates_its_locations_on_its_own_origin_unless_it_fails() {
    let mut rig = Rig::new();
    for text in ["GET /a/1", "GET /a/2", "GET http://b.test/a/2"] {
        rig.miss(text, 200, FRESH, "x").await;
    }
    rig.miss("PUT /a/1", 403, "location: 2", "").await;
    rig.miss("OPTIONS /a/1", 200, "location: 2", "").await;
    rig.hit("GET /a/1").await;
    rig.hit("GET /a/2").await;

    rig.miss(
        "FROB /a/1",
        303,
        "location: 2\ncontent-location: http://b.test/a/2",
        "",
    )
    .await;
    rig.assert_miss("GET /a/1").await;
    rig.assert_miss("GET /a/2").await;
    rig.hit("GET http://b.test/a/2").await;
}

#[tokio::test(start_paused = true)]
async fn a_server_that_cannot_know_its_scheme_invalidates_both() {
    for over_http2 in [false, true] {
        let mut rig = Rig::new();
        let stored = [
            "GET /1",
            "GET /2",
            "GET https://a.test/1",
            "GET https://a.test/2",
        ];
        for text in stored {
            rig.miss(text, 200, FRESH, "x").await;
        }
        let mut change = request(if over_http2 {
            "POST https://a.test/1"
        } else {
            "POST /1"
        });
        if over_http2 {
            *change.version_mut() = Version::HTTP_2;
        }
        let sent = Sent(tokio::spawn(rig.service.clone().oneshot(change)));
        rig.arrival()
            .await
            .answer(303, "location: https://a.test/2", "");
        sent.reply().await;
        for text in stored {
            rig.assert_miss(text).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_invalidates_only_the_scheme_that_it_used() {
    let mut rig = Rig::new();
    rig.miss("GET https://a.test/", 200, FRESH, "x").await;
    rig.miss("POST http://a.test/", 303, "location: https://a.test/", "")
        .await;
    assert_eq!(rig.hit("GET https://a.test/").await.body, "x");
}

#[tokio::test(start_paused = true)]
async fn a_change_whose_outcome_is_unknown_invalidates() {
    for dropped in [true, false] {
        let mut rig = Rig::new();
        rig.miss("GET /", 200, FRESH, "x").await;
        let sent = rig.send("DELETE /").await;
        let arrival = rig.arrival().await;
        if dropped {
            sent.0.abort()
        } else {
            arrival.reply.send_error("reset")
        }
        settle().await;
        rig.assert_miss("GET /").await;
    }
}

#[tokio::test]
async fn a_purge_needs_an_absolute_url() {
    for url in [
        "/page",
        "a.test/page",
        "",
        "http://user:secret@a.test/",
        "http://café.test/",
        "http:///a",
    ] {
        assert!(
            matches!(
                Rig::new().cache.purge(url).await,
                Err(PurgeError::InvalidUrl { .. })
            ),
            "{url}"
        );
    }
}

/// Readers race a writer on real threads. None may see a version older than the last finished write.
pub(crate) async fn assert_reads_follow_writes(cache: &HttpCache, writes: u64) {
    let (version, finished) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
    let origin = tower::service_fn(move |request: Request<Body>| {
        let version = version.clone();
        async move {
            let seen = version.fetch_add((request.method() == "POST").into(), SeqCst);
            tokio::task::yield_now().await;
            Response::builder()
                .header("cache-control", "max-age=1000")
                .body(seen.to_string())
        }
    });
    let readers = [(); 4].map(|()| {
        let (service, finished) = (cache.layer(origin.clone()), finished.clone());
        tokio::spawn(async move {
            loop {
                let floor = finished.load(SeqCst);
                let reply =
                    Reply::read(service.clone().oneshot(request("GET /")).await.unwrap()).await;
                assert!(
                    reply.body.parse::<u64>().unwrap() >= floor,
                    "{reply:?} after write {floor}"
                );
                if floor == writes {
                    break;
                }
                tokio::task::yield_now().await;
            }
        })
    });
    for write in 1..=writes {
        cache
            .layer(origin.clone())
            .oneshot(request("POST /"))
            .await
            .unwrap();
        finished.store(write, SeqCst);
    }
    for reader in readers {
        reader.await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_read_goes_back_past_a_finished_write() {
    let cache = HttpCache::builder().build().unwrap();
    assert_reads_follow_writes(&cache, 20_000).await;
}

#[tokio::test(start_paused = true)]
async fn a_purge_or_a_change_finds_a_url_however_its_port_and_escapes_are_written() {
    let stored = [
        "GET /caf%C3%A9%20x?%7E",
        "GET /caf%c3%A9%20x?~\nhost: a.test:443",
        "GET /café%20%78?%7e\nhost: a.test:80",
        "GET https://a.test/caf%C3%A9%20x?~",
    ];
    for way in [
        "https://a.test/café x?~#top",
        "http://A.test/caf%c3%a9%20x?%7e",
        "https://a.test:443/caf%C3%A9%20x?~",
        "POST /caf%c3%a9%20x?~",
        "POST /café%20x?~\nhost: a.test:443",
    ] {
        let mut rig = Rig::new();
        let others = [
            "GET /caf%C3%A9%20x?~\nhost: a.test:8443",
            "GET /caf%25C3%25A9%20x?~",
        ];
        for text in stored.iter().chain(&others) {
            rig.miss(text, 200, FRESH, "").await;
        }
        if way.starts_with("POST") {
            rig.miss(way, 204, "", "").await;
        } else {
            rig.cache.purge(way).await.unwrap();
        }
        for text in stored {
            rig.assert_miss(text).await;
        }
        for text in others {
            rig.hit(text).await;
        }
    }
}
