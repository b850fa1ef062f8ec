//! Many keys in one call.

use crate::backend::*;
use samovar::{CacheLoader, LoadError, async_trait};
use std::collections::HashMap;
use std::sync::Arc;
use tokio::time::Instant;

#[tokio::test(start_paused = true)]
async fn one_call_loads_what_is_neither_cached_nor_in_flight() {
    let (cache, backend) = slow(builder());
    cache.insert(1, (1, 9));
    let single = begin_get(&cache, 2).await;
    let values = get_all(&cache, &[1, 2, 3, 4]).await;
    assert_eq!(values, Ok(vec![(1, 9), (2, 0), (3, 0), (4, 0)]));
    assert_eq!(single.await.unwrap(), Ok((2, 0)));
    assert_eq!(backend.calls(), [Call::Load(2), Call::All(vec![3, 4])]);
    let stats = cache.stats();
    assert_eq!(
        (
            stats.hits(),
            stats.misses(),
            stats.joined_loads(),
            stats.load_successes()
        ),
        (1, 4, 1, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn gets_and_other_bulk_calls_join_it() {
    let (cache, backend) = slow(builder());
    let first = begin_get_all(&cache, &[1, 2]).await;
    let second = begin_get_all(&cache, &[3, 2]).await;
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
    assert_eq!(first.await.unwrap(), Ok(vec![(1, 0), (2, 0)]));
    assert_eq!(second.await.unwrap(), Ok(vec![(2, 0), (3, 0)]));
    assert_eq!(backend.calls(), [Call::All(vec![1, 2]), Call::All(vec![3])]);
}

#[tokio::test(start_paused = true)]
async fn nothing_missing_means_no_call() {
    let (cache, backend) = slow(builder());
    cache.insert(1, (1, 9));
    assert_eq!(get_all(&cache, &[]).await, Ok(vec![]));
    assert_eq!(get_all(&cache, &[1]).await, Ok(vec![(1, 9)]));
    assert_eq!(backend.calls(), []);
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_key_counts_once() {
    let (cache, backend) = slow(builder());
    cache.insert(1, (1, 9));
    assert_eq!(
        get_all(&cache, &[1, 2, 1, 2, 2]).await,
        Ok(vec![(1, 9), (2, 0)])
    );
    assert_eq!(backend.calls(), [Call::All(vec![2])]);
    assert_eq!((cache.stats().hits(), cache.stats().misses()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_key_left_out_is_not_found() {
    let (cache, backend) = slow(builder());
    backend.state().absent.insert(2);
    let all = begin_get_all(&cache, &[1, 2]).await;
    assert_eq!(cache.get(&2).await, Err(LoadError::NotFound));
    assert_eq!(all.await.unwrap(), Ok(vec![(1, 0)]));
    assert_eq!(backend.calls(), [Call::All(vec![1, 2])]);
}

#[tokio::test(start_paused = true)]
async fn an_extra_key_is_neither_returned_nor_stored() {
    let (cache, backend) = slow(builder());
    backend.state().extra = Some(7);
    assert_eq!(get_all(&cache, &[1]).await, Ok(vec![(1, 0)]));
    assert!(!cache.contains_key(&7));
}

#[tokio::test(start_paused = true)]
async fn an_error_reaches_every_caller_and_is_not_cached() {
    let (cache, backend) = slow(builder());
    backend.state().down = true;
    let all = begin_get_all(&cache, &[1, 2]).await;
    assert_eq!(cache.get(&2).await, down());
    assert_eq!(all.await.unwrap(), down());
    assert_eq!(backend.calls().len(), 1);
    backend.state().down = false;
    assert_eq!(get_all(&cache, &[1, 2]).await, Ok(vec![(1, 0), (2, 0)]));
}

#[tokio::test(start_paused = true)]
async fn a_panic_reaches_every_caller_and_the_keys_work_afterwards() {
    let (cache, backend) = slow(builder());
    backend.state().panics = true;
    let all = begin_get_all(&cache, &[1, 2]).await;
    let panicked = LoadError::Panicked("the backend broke".into());
    assert_eq!(cache.get(&2).await, Err(panicked.clone()));
    assert_eq!(all.await.unwrap(), Err(panicked));
    backend.state().panics = false;
    assert_eq!(get_all(&cache, &[1, 2]).await, Ok(vec![(1, 0), (2, 0)]));
}

#[tokio::test(start_paused = true)]
async fn a_failed_joined_load_fails_the_call_but_the_rest_is_cached() {
    let (cache, backend) = slow(builder());
    backend.state().down = true;
    begin_get(&cache, 1).await;
    backend.state().down = false;
    backend.state().latency = secs(2);
    assert_eq!(get_all(&cache, &[1, 2]).await, down());
    pass(secs(2)).await;
    assert_eq!(cache.get_if_present(&2), Some((2, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_key_invalidated_in_mid_batch_is_returned_but_not_stored() {
    for invalidate in INVALIDATIONS {
        let (cache, backend) = slow(builder());
        let all = begin_get_all(&cache, &[1, 2]).await;
        invalidate(&cache);
        backend.state().version = 1;
        backend.state().latency = millis(1);
        assert_eq!(cache.get(&1).await, Ok((1, 1)));
        assert_eq!(all.await.unwrap(), Ok(vec![(1, 0), (2, 0)]));
        assert_eq!(cache.get_if_present(&1), Some((1, 1)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_in_mid_batch_stays_and_spares_the_other_keys() {
    let (cache, backend) = slow(builder());
    backend.state().absent.insert(2);
    let all = begin_get_all(&cache, &[1, 2, 3]).await;
    cache.insert(1, (1, 9));
    cache.insert(2, (2, 9));
    all.await.unwrap().unwrap();
    assert_eq!(
        get_all(&cache, &[1, 2, 3]).await,
        Ok(vec![(1, 9), (2, 9), (3, 0)])
    );
    assert_eq!(backend.calls().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_load_outlives_a_dropped_caller() {
    let (cache, backend) = slow(builder());
    begin_get_all(&cache, &[1, 2]).await.abort();
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
    assert!(cache.contains_key(&2));
    assert_eq!(backend.calls(), [Call::All(vec![1, 2])]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_drops_the_call() {
    let (cache, backend) = slow(builder().load_timeout(millis(100)));
    assert_eq!(
        get_all(&cache, &[1, 2]).await,
        Err(LoadError::TimedOut(millis(100)))
    );
    assert_eq!(backend.running(), 0);
}

#[tokio::test(start_paused = true)]
async fn it_returns_more_keys_than_the_cache_can_hold() {
    let (cache, backend) = slow(builder().max_entries(10));
    let keys: Vec<_> = (0..1_000).collect();
    assert_eq!(get_all(&cache, &keys).await.unwrap().len(), 1_000);
    assert_eq!(backend.calls().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_closure_loads_the_keys_side_by_side() {
    let load = |key| async move {
        pass(secs(1)).await;
        Ok((key, 0))
    };
    let (cache, start) = (builder().build_loading(load).unwrap(), Instant::now());
    assert_eq!(get_all(&cache, &[1, 2, 3]).await.unwrap().len(), 3);
    assert_eq!(start.elapsed(), secs(1));
}

/// The backend without its `load_all`.
struct OneByOne(Arc<Backend>);

#[async_trait]
impl CacheLoader<u32, Value> for OneByOne {
    type Error = Fault;

    async fn load(&self, key: u32) -> Result<Value, Fault> {
        self.0.load(key).await
    }
}

#[tokio::test(start_paused = true)]
async fn without_load_all_each_key_has_a_load_of_its_own() {
    let backend = Arc::new(Backend::default());
    backend.state().absent.insert(2);
    backend.state().latency = secs(1);
    let loader: Arc<dyn CacheLoader<u32, Value, Error = Fault>> =
        Arc::new(OneByOne(backend.clone()));
    let cache = builder().build_with_loader(loader).unwrap();
    assert!(get_all(&cache, &[1, 2, 3]).await.is_err());
    assert_eq!((backend.peak(), cache.entry_count()), (3, 2));
}

#[test]
fn batching_without_load_all_is_refused() {
    let batching = builder().batch_loads(8, millis(1));
    let error = batching
        .build_with_loader(OneByOne(Arc::default()))
        .unwrap_err();
    assert!(error.to_string().contains("load_all"), "{error}");
}

#[tokio::test]
async fn a_not_found_error_for_several_keys_condemns_none() {
    struct AllOrNothing(OneByOne);

    #[async_trait]
    impl CacheLoader<u32, Value> for AllOrNothing {
        type Error = Fault;

        async fn load(&self, key: u32) -> Result<Value, Fault> {
            self.0.load(key).await
        }

        async fn load_all(&self, keys: Vec<u32>) -> Result<HashMap<u32, Value>, Fault> {
            self.0.load_all(keys).await
        }

        fn is_not_found(&self, error: &Fault) -> bool {
            *error == Fault::Absent
        }
    }

    let backend = Arc::new(Backend::default());
    backend.state().absent.insert(2);
    let settings = builder().cache_not_found(secs(60));
    let cache = settings
        .build_with_loader(AllOrNothing(OneByOne(backend)))
        .unwrap();
    let failed = Err(LoadError::Failed(Arc::new(Fault::Absent)));
    assert_eq!(get_all(&cache, &[1, 2]).await, failed);
    assert_eq!(get_all(&cache, &[2]).await, Ok(vec![]));
    assert_eq!(get_all(&cache, &[1, 3]).await, Ok(vec![(1, 0), (3, 0)]));
}
