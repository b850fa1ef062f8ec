//! Reloads that wait for a turn, and those that keep others waiting.

use crate::backend::*;
use samovar::Eviction;

fn one_at_a_time() -> Builder {
    builder()
        .refresh_after_write(secs(10))
        .max_concurrent_refreshes(1)
}

/// Leaves a reload of key 1 running for a day, and the backend quick again.
async fn with_a_hung_reload(builder: Builder) -> (Cache, std::sync::Arc<Backend>) {
    let (cache, backend) = instant(builder);
    cache.insert(1, (1, 9));
    pass(secs(10)).await;
    backend.state().latency = secs(86_400);
    cache.get(&1).await.unwrap();
    pass(millis(1)).await;
    backend.state().latency = secs(0);
    (cache, backend)
}

#[tokio::test(start_paused = true)]
async fn a_hung_reload_makes_way_once_its_value_is_gone() {
    let endings: [fn(&Cache); 3] = [
        |_| {},
        |cache| cache.invalidate(&1),
        |cache| cache.insert(1, (1, 8)),
    ];
    for (lifetime, end) in [60, 86_400, 86_400].into_iter().zip(endings) {
        let settings = one_at_a_time().expire_after_write(secs(lifetime));
        let (cache, backend) = with_a_hung_reload(settings).await;
        cache.insert(2, (2, 9));
        let queued = begin(cache.refresh(&2)).await;
        pass(secs(30)).await;
        assert!(!queued.is_finished(), "the reload may yet renew its value");
        end(&cache);
        assert_eq!(queued.await.unwrap(), Ok((2, 0)));
        assert_eq!(backend.running(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reload_runs_for_as_long_as_its_result_can_be_stored() {
    let (cache, backend) = with_a_hung_reload(one_at_a_time()).await;
    pass(secs(30)).await;
    assert_eq!(backend.running(), 1);
    cache.invalidate(&1);
    pass(millis(1)).await;
    assert_eq!(backend.running(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_queued_reload_of_an_evicted_entry_is_skipped() {
    let (cache, backend) = instant(one_at_a_time().max_entries(10).eviction(Eviction::Lru));
    (0..10).for_each(|key| cache.insert(key, (key, 9)));
    pass(secs(10)).await;
    (0..10).for_each(|key| assert!(cache.get_if_present(&key).is_some()));
    (10..20).for_each(|key| cache.insert(key, (key, 9)));
    pass(secs(1)).await;
    assert!((10..20).all(|key| cache.contains_key(&key)));
    assert_eq!(backend.calls(), []);
}
