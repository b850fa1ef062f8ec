//! `CacheLayer`, over tower-test's mock and tower's own middleware.

use std::time::Duration;

use samovar::middleware::CacheLayer;
use samovar::{CacheBuilder, LoadError};
use tokio::task::JoinHandle;
use tokio_test::{assert_pending, assert_ready_err, assert_ready_ok};
use tower::timeout::error::Elapsed;
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt};
use tower_test::mock::{self, Handle};

use crate::{advance, settle};

/// Not `Clone`. Zero has no key.
#[derive(Debug, PartialEq)]
struct Ask(u32);

type Origin = Handle<Ask, &'static str>;

fn layer_with(settings: CacheBuilder<u32, &'static str>) -> CacheLayer<Ask, u32, &'static str> {
    CacheLayer::new(settings.record_stats(), |ask: &Ask| {
        (ask.0 != 0).then_some(ask.0)
    })
    .unwrap()
}

fn layer() -> CacheLayer<Ask, u32, &'static str> {
    layer_with(CacheBuilder::new().max_entries(100))
}

async fn ask<S>(service: &S, key: u32) -> JoinHandle<Result<&'static str, S::Error>>
where
    S: Service<Ask, Response = &'static str, Future: Send, Error: Send> + Clone + Send + 'static,
{
    let call = tokio::spawn(service.clone().oneshot(Ask(key)));
    settle().await;
    call
}

async fn answer(origin: &mut Origin, key: u32, response: &'static str) {
    let (request, reply) = origin.next_request().await.unwrap();
    assert_eq!(request, Ask(key));
    reply.send_response(response);
    settle().await;
}

async fn value<E: std::fmt::Debug>(call: JoinHandle<Result<&'static str, E>>) -> &'static str {
    tokio::time::timeout(Duration::from_secs(1), call)
        .await
        .expect("no response")
        .unwrap()
        .unwrap()
}

/// Whether a call ended in the service's own error, of type `E`.
fn failed_with<E: std::error::Error + 'static>(
    result: Result<impl std::fmt::Debug, samovar::LoadError<tower::BoxError>>,
) -> bool {
    result.unwrap_err().loader_error().unwrap().is::<E>()
}

#[tokio::test(start_paused = true)]
async fn requests_with_one_key_share_one_call_until_it_is_invalidated() {
    let (layer, (mock, mut origin)) = (layer(), mock::pair());
    let service = layer.layer(mock);
    let calls = [
        ask(&service, 1).await,
        ask(&service, 1).await,
        ask(&service, 1).await,
    ];
    answer(&mut origin, 1, "one").await;
    for call in calls {
        assert_eq!(value(call).await, "one");
    }
    assert_eq!(value(ask(&service, 1).await).await, "one");
    let stats = layer.cache().stats();
    assert_eq!(
        (stats.hits(), stats.joined_loads(), stats.load_successes()),
        (1, 2, 1)
    );

    layer.cache().invalidate(&1);
    let call = ask(&service, 1).await;
    answer(&mut origin, 1, "new").await;
    assert_eq!(value(call).await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_request_without_a_key_passes_through() {
    let (layer, (mock, mut origin)) = (layer(), mock::pair());
    let service = layer.layer(mock);
    let calls = [ask(&service, 0).await, ask(&service, 0).await];
    for (call, response) in calls.into_iter().zip(["a", "b"]) {
        answer(&mut origin, 0, response).await;
        assert_eq!(value(call).await, response);
    }
    assert_eq!(layer.cache().iter().count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_response_in_flight_is_not_stored_over_an_invalidation() {
    let (layer, (mock, mut origin)) = (layer(), mock::pair());
    let call = ask(&layer.layer(mock), 1).await;
    layer.cache().invalidate(&1);
    answer(&mut origin, 1, "old").await;
    assert_eq!(value(call).await, "old");
    assert_eq!(layer.cache().get_if_present(&1), None);
}

#[tokio::test(start_paused = true)]
async fn a_refused_response_is_neither_kept_nor_shared() {
    let (layer, (mock, mut origin)) = (layer().keep_if(|r| !r.starts_with("for")), mock::pair());
    let service = layer.layer(mock);
    let (first, second) = (ask(&service, 1).await, ask(&service, 1).await);
    answer(&mut origin, 1, "for the first").await;
    answer(&mut origin, 1, "for the second").await;
    assert_eq!(
        (value(first).await, value(second).await),
        ("for the first", "for the second")
    );
    assert_eq!(layer.cache().get_if_present(&1), None);
}

#[tokio::test(start_paused = true)]
async fn an_error_that_is_not_clone_reaches_every_waiter_and_is_not_kept() {
    let (mock, mut origin) = mock::pair();
    let service = layer().layer(mock);
    let calls = [ask(&service, 1).await, ask(&service, 1).await];
    origin
        .next_request()
        .await
        .unwrap()
        .1
        .send_error(std::io::Error::other("down"));
    for call in calls {
        assert!(failed_with::<std::io::Error>(call.await.unwrap()));
    }
    let call = ask(&service, 1).await;
    answer(&mut origin, 1, "up").await;
    assert_eq!(value(call).await, "up");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_finds_its_entry_due_refreshes_it_in_the_background() {
    let layer = layer_with(CacheBuilder::new().refresh_after_write(Duration::from_secs(10)));
    let (mock, mut origin) = mock::pair();
    let service = ServiceBuilder::new()
        .layer(layer.clone())
        .concurrency_limit(2)
        .service(mock);
    layer.cache().insert(1, "old");
    advance(11).await;
    for _ in 0..3 {
        assert_eq!(value(ask(&service, 1).await).await, "old");
    }
    answer(&mut origin, 1, "new").await;
    assert_pending!(origin.poll_request());
    assert_eq!(value(ask(&service, 1).await).await, "new");
    assert_eq!(layer.cache().stats().refreshes(), 1);
}

#[tokio::test(start_paused = true)]
async fn readiness_and_its_errors_are_the_inner_services() {
    let (mut service, mut origin) = mock::spawn_layer(layer());
    origin.allow(0);
    assert_pending!(service.poll_ready());
    origin.allow(1);
    assert!(service.is_woken());
    assert_ready_ok!(service.poll_ready());
    // The mock allows one call, so this would hang if the layer asked for readiness twice.
    let call = tokio::spawn(service.call(Ask(1)));
    answer(&mut origin, 1, "one").await;
    assert_eq!(value(call).await, "one");

    origin.send_error("closed");
    assert!(matches!(
        assert_ready_err!(service.poll_ready()),
        LoadError::Failed(_)
    ));
}

#[tokio::test(start_paused = true)]
async fn hits_and_waiters_give_their_permits_back_to_a_concurrency_limit() {
    let (layer, (mock, mut origin)) = (layer(), mock::pair());
    let mut service = ServiceBuilder::new()
        .layer(layer.clone())
        .concurrency_limit(2)
        .service(mock);
    layer.cache().insert(9, "hit");
    assert_eq!(
        service.ready().await.unwrap().call(Ask(9)).await.unwrap(),
        "hit"
    );

    let (leader, waiter) = (ask(&service, 1).await, ask(&service, 1).await);
    let (other, over_the_limit) = (ask(&service, 2).await, ask(&service, 3).await);
    let held = [
        origin.next_request().await.unwrap(),
        origin.next_request().await.unwrap(),
    ];
    assert_pending!(origin.poll_request());
    for (_, reply) in held {
        reply.send_response("ok");
    }
    answer(&mut origin, 3, "ok").await;
    for call in [leader, waiter, other, over_the_limit] {
        assert_eq!(value(call).await, "ok");
    }
}

#[tokio::test(start_paused = true)]
async fn it_works_between_two_buffers() {
    let (mock, mut origin) = mock::pair();
    let service = ServiceBuilder::new()
        .buffer(1)
        .layer(layer())
        .buffer(1)
        .service(mock);
    let mut calls = Vec::new();
    for key in [1, 1, 2, 1, 2] {
        calls.push(ask(&service, key).await);
    }
    answer(&mut origin, 1, "a").await;
    answer(&mut origin, 2, "b").await;
    for (call, expected) in calls.into_iter().zip(["a", "a", "b", "a", "b"]) {
        assert_eq!(value(call).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_outside_leaves_the_call_running_for_later_requests() {
    let (mock, mut origin) = mock::pair();
    let service = ServiceBuilder::new()
        .timeout(Duration::from_secs(1))
        .layer(layer())
        .service(mock);
    let error: BoxError = ask(&service, 1).await.await.unwrap().unwrap_err();
    assert!(error.is::<Elapsed>());
    answer(&mut origin, 1, "late").await;
    assert_eq!(value(ask(&service, 1).await).await, "late");
}

#[tokio::test(start_paused = true)]
async fn a_timeout_inside_fails_all_who_share_the_call() {
    let (mock, _origin): (_, Origin) = mock::pair();
    let service = ServiceBuilder::new()
        .layer(layer())
        .timeout(Duration::from_secs(1))
        .service(mock);
    for call in [ask(&service, 1).await, ask(&service, 1).await] {
        assert!(failed_with::<Elapsed>(call.await.unwrap()));
    }
}

#[test]
fn a_setting_that_cannot_work_in_a_layer_is_refused_by_name() {
    let base = || CacheBuilder::<u32, u32>::new().refresh_after_write(Duration::from_secs(10));
    for (settings, name) in [
        (base().refresh_ahead(), "refresh_ahead"),
        (base().max_concurrent_loads(1, 1), "max_concurrent_loads"),
    ] {
        let error = CacheLayer::new(settings, |key: &u32| Some(*key)).unwrap_err();
        let expected = format!("`{name}` must be left off");
        assert!(error.to_string().starts_with(&expected), "{error}");
    }
}
