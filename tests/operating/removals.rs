//! Removal events for an async consumer.

use crate::{builder, secs};
use samovar::RemovalCause::{Expired, Explicit, Replaced, Size};
use samovar::removal_channel;

#[tokio::test(start_paused = true)]
async fn each_cause_arrives_in_order_and_the_stream_ends_with_the_cache() {
    let (listener, mut events) = removal_channel(8);
    let cache = builder()
        .max_entries(1)
        .expire_after_write(secs(10))
        .on_removal(listener)
        .build()
        .unwrap();
    cache.insert(1, 10);
    cache.insert(1, 11);
    cache.invalidate(&1);
    cache.insert(2, 20);
    cache.insert(3, 30);
    for event in [
        (1, 10, Replaced),
        (1, 11, Explicit),
        (2, 20, Size),
        (3, 30, Expired),
    ] {
        assert_eq!(
            tokio::time::timeout(secs(12), events.recv()).await,
            Ok(Some(event))
        );
    }
    cache.insert(4, 40);
    drop(cache);
    assert_eq!(tokio::time::timeout(secs(1), events.recv()).await, Ok(None));
    assert_eq!(events.missed(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_falls_behind_misses_the_newest_and_can_catch_up() {
    for (capacity, kept) in [(3, 3), (0, 1), (usize::MAX, 10)] {
        let (listener, mut events) = removal_channel(capacity);
        let cache = builder().on_removal(listener).build().unwrap();
        (0..=10).for_each(|value| cache.insert(1, value));
        assert_eq!(events.missed(), 10 - kept);
        for value in 0..kept {
            assert_eq!(events.recv().await, Some((1, value, Replaced)));
        }
        cache.invalidate(&1);
        let next = std::future::poll_fn(|cx| events.poll_recv(cx)).await;
        assert_eq!(next, Some((1, 10, Explicit)));
    }
}

#[test]
fn without_a_consumer_values_are_dropped() {
    let (listener, events) = removal_channel(8);
    let cache = samovar::CacheBuilder::new()
        .on_removal(listener)
        .build()
        .unwrap();
    drop(events);
    let value = std::sync::Arc::new(());
    cache.insert(1, value.clone());
    cache.invalidate(&1);
    assert_eq!(std::sync::Arc::strong_count(&value), 1);
}
