//! Bodies stream, and only a whole one is stored.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Body;
use bytes::Bytes;
use http_body::Frame;
use http_body_util::BodyExt;
use samovar::middleware::http::{CacheBody, HttpCache};

use super::rig::{FRESH, Reply, Rig, data, fields, soon};
use crate::{advance, settle};

async fn next(body: &mut CacheBody<Body>) -> Bytes {
    soon("frame", body.frame())
        .await
        .unwrap()
        .unwrap()
        .into_data()
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_client_gets_each_chunk_as_it_comes_and_trailers_survive() {
    let mut rig = Rig::new();
    let sent = rig.send("GET /").await;
    let feed = rig.arrival().await.stream(FRESH);
    let mut response = sent.response().await;
    feed.send(data("first ")).unwrap();
    assert_eq!(next(response.body_mut()).await, "first ");
    feed.send(data("second")).unwrap();
    feed.send(Ok(Frame::trailers(fields("sum: 7")))).unwrap();
    drop(feed);
    let (rest, hit) = (Reply::read(response).await, rig.hit("GET /").await);
    assert_eq!(
        (rest.body.as_str(), hit.body.as_str(), hit.field("sum")),
        ("second", "first second", None)
    );
    assert_eq!(
        [rest.trailers, hit.trailers],
        [Some(fields("sum: 7")), Some(fields("sum: 7"))]
    );
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_stops_reading_or_leaves_does_not_hold_up_its_waiters() {
    for leaves in [false, true] {
        let mut rig = Rig::new();
        let (leader, waiter) = (rig.send("GET /").await, rig.send("GET /").await);
        let feed = rig.arrival().await.stream(FRESH);
        let _unread = Some(leader.response().await).filter(|_| !leaves);
        settle().await;
        feed.send(data("body")).unwrap();
        drop(feed);
        assert_eq!(waiter.reply().await.body, "body");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_body_that_nobody_reads_is_let_go() {
    let mut rig = Rig::new();
    let sent = rig.send("GET /").await;
    let feed = rig.arrival().await.stream(FRESH);
    drop(sent.response().await);
    advance(61).await;
    assert!(feed.is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_reaches_its_client_as_an_error_and_nobody_else() {
    let mut rig = Rig::new();
    let (leader, waiter) = (rig.send("GET /").await, rig.send("GET /").await);
    let feed = rig.arrival().await.stream(FRESH);
    feed.send(data("half")).unwrap();
    feed.send(Err(std::io::Error::other("reset"))).unwrap();
    let error = leader
        .response()
        .await
        .into_body()
        .collect()
        .await
        .unwrap_err();
    assert_eq!(error.source().unwrap().to_string(), "reset");
    rig.arrival().await.answer(200, "", "whole");
    assert_eq!(waiter.reply().await.body, "whole");
}

#[tokio::test(start_paused = true)]
async fn a_body_that_panics_does_not_look_complete() {
    let mut rig = Rig::new();
    let sent = rig.send("GET /").await;
    async fn panics() -> Result<Bytes, Infallible> {
        settle().await;
        panic!("this body panics")
    }
    let later = futures_util::stream::once(panics());
    rig.arrival()
        .await
        .answer_with(200, FRESH, Body::from_stream(later));
    assert!(sent.response().await.into_body().collect().await.is_err());
    rig.assert_miss("GET /").await;
}

#[tokio::test(start_paused = true)]
async fn a_body_of_another_length_than_declared_is_not_stored() {
    let mut rig = Rig::new();
    for length in [3, 5] {
        rig.miss(
            "GET /",
            200,
            &format!("{FRESH}\ncontent-length: {length}"),
            "four",
        )
        .await;
        rig.assert_miss("GET /").await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_size_cap_is_exact_whether_or_not_the_size_is_declared() {
    let mut rig = Rig::with(HttpCache::builder().max_body_size(4));
    rig.miss("GET /fits", 200, FRESH, "1234").await;
    assert_eq!(rig.hit("GET /fits").await.body, "1234");
    let declared = rig.miss("GET /", 200, FRESH, "12345").await;
    assert_eq!(
        (declared.body.as_str(), declared.handling().as_str()),
        ("12345", "fwd=uri-miss; detail=too-large")
    );

    let sent = rig.send("GET /").await;
    let feed = rig.arrival().await.stream(FRESH);
    for frame in [
        data("123"),
        data("45"),
        data("678"),
        Ok(Frame::trailers(fields("sum: 7"))),
    ] {
        feed.send(frame).unwrap();
    }
    drop(feed);
    let streamed = sent.reply().await;
    assert_eq!(
        (streamed.body.as_str(), streamed.trailers),
        ("12345678", Some(fields("sum: 7")))
    );
    rig.assert_miss("GET /").await;
}

#[tokio::test(start_paused = true)]
async fn an_endless_body_is_read_ahead_only_to_the_cap() {
    for (chunk, most) in [("0123456789", 101), ("", 2000)] {
        let mut rig = Rig::with(HttpCache::builder().max_body_size(1000));
        let (leader, waiter) = (rig.send("GET /").await, rig.send("GET /").await);
        let pulled = Arc::new(AtomicUsize::new(0));
        let counter = pulled.clone();
        let endless = futures_util::stream::repeat_with(move || {
            counter.fetch_add(1, SeqCst);
            Ok::<_, Infallible>(chunk)
        });
        rig.arrival()
            .await
            .answer_with(200, FRESH, Body::from_stream(endless));
        rig.arrival().await.answer(200, "", "own");
        assert_eq!(waiter.reply().await.body, "own");
        assert!(pulled.load(SeqCst) <= most);

        let mut body = leader.response().await.into_body();
        let mut read = Vec::new();
        while read.len() < 5000 * chunk.len() {
            read.extend(next(&mut body).await);
        }
        settle().await;
        assert_eq!(read, chunk.repeat(5000).as_bytes());
        assert!(pulled.load(SeqCst) <= 5000);
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_stream_passes_through_and_holds_nobody_up() {
    let mut rig = Rig::new();
    let mut open = Vec::new();
    for sent in [rig.send("GET /").await, rig.send("GET /").await] {
        let feed = rig
            .arrival()
            .await
            .stream(&format!("{FRESH}\ncontent-type: text/event-stream"));
        let mut body = sent.response().await.into_body();
        feed.send(data("data: 1\n\n")).unwrap();
        assert_eq!(next(&mut body).await, "data: 1\n\n");
        open.push((feed, body));
    }
    for (feed, body) in open {
        drop(body);
        assert!(feed.is_closed());
    }
}
