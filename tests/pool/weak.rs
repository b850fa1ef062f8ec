//! Entries that live only while someone else holds their value.

use crate::support::{Removals, strict};
use futures_util::future::join_all;
use samovar::RemovalCause::{Collected, Explicit, Replaced, Size};
use samovar::{AsyncCache, CacheBuilder};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

fn weak(removals: &Removals) -> CacheBuilder<u64, Arc<u64>> {
    CacheBuilder::new()
        .weak_values()
        .on_removal(removals.listener())
}

fn hold(cache: &AsyncCache<u64, Arc<u64>>, key: u64) -> Arc<u64> {
    let value = Arc::new(key);
    cache.insert(key, Arc::clone(&value));
    value
}

#[tokio::test]
async fn an_entry_is_unseen_once_nobody_holds_it_and_is_then_collected() {
    let removals = Removals::default();
    let cache = weak(&removals).record_stats().build().unwrap();
    let original = hold(&cache, 1);
    let watcher = Arc::downgrade(&original);
    let read = cache.get_if_present(&1).unwrap();
    drop(original);
    cache.run_pending_tasks().await;
    assert!(cache.contains_key(&1), "a reader's handle keeps it alive");

    drop(read);
    assert!(cache.get_if_present(&1).is_none() && cache.entry_if_present(&1).is_none());
    assert!(!cache.contains_key(&1) && !cache.pin(&1));
    assert_eq!(cache.iter().count(), 0);
    cache.run_pending_tasks().await;
    assert_eq!(removals.take(), [(1, Collected)]);
    assert_eq!((cache.entry_count(), watcher.strong_count()), (0, 0));
    assert_eq!(cache.stats().removals(Collected), 1);
}

#[tokio::test(start_paused = true)]
async fn an_untouched_cache_collects_in_the_background() {
    let removals = Removals::default();
    let cache = weak(&removals).build().unwrap();
    let value = hold(&cache, 1);
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert_eq!(removals.take(), []);
    drop(value);
    tokio::time::sleep(Duration::from_millis(1_100)).await;
    assert_eq!(removals.take(), [(1, Collected)]);
}

#[tokio::test]
async fn pending_tasks_collect_all_of_a_large_cache() {
    let cache = weak(&Removals::default())
        .without_background_task()
        .build()
        .unwrap();
    let mut values: Vec<_> = (0..40_000).map(|key| hold(&cache, key)).collect();
    values.truncate(10);
    cache.run_pending_tasks().await;
    assert_eq!(cache.entry_count(), 10);
}

#[test]
fn dead_entries_do_not_pile_up_without_maintenance() {
    let cache = weak(&Removals::default()).build().unwrap();
    let _values: Vec<_> = (0..1_000).map(|key| hold(&cache, key)).collect();
    (1_000..30_000).for_each(|key| drop(hold(&cache, key)));
    assert!((1_000..2_000).contains(&cache.entry_count()), "{cache:?}");
}

#[tokio::test]
async fn entries_that_share_a_value_do_not_keep_it_alive() {
    let removals = Removals::default();
    let caches = [(); 2].map(|()| weak(&removals).build().unwrap());
    let value = hold(&caches[0], 1);
    for (cache, key) in [(0, 1), (0, 2), (1, 3), (1, 4)] {
        caches[cache].insert(key, Arc::clone(&value));
    }
    caches[1].invalidate(&4);
    assert_eq!(removals.take(), [(1, Replaced), (4, Explicit)]);
    assert_eq!(caches.iter().flat_map(AsyncCache::iter).count(), 3);

    let watcher = Arc::downgrade(&value);
    drop(value);
    join_all(caches.iter().map(AsyncCache::run_pending_tasks)).await;
    assert_eq!((removals.take().len(), watcher.strong_count()), (3, 0));
}

#[test]
fn a_dead_entry_is_reported_as_collected_however_it_goes() {
    type Removal = fn(&AsyncCache<u64, Arc<u64>>);
    let ways: [Removal; 4] = [
        |cache| drop(hold(cache, 1)),
        |cache| drop(hold(cache, 2)),
        |cache| cache.invalidate(&1),
        |cache| cache.invalidate_all(),
    ];
    for remove in ways {
        let removals = Removals::default();
        let cache = weak(&removals).max_entries(1).build().unwrap();
        drop(hold(&cache, 1));
        remove(&cache);
        assert_eq!(removals.take(), [(1, Collected)]);
    }
}

#[tokio::test(start_paused = true)]
async fn callers_share_one_load_and_a_dead_value_is_loaded_again() {
    let (removals, loads) = (Removals::default(), AtomicU64::new(0));
    let cache = weak(&removals).build_loading(move |_| {
        let number = loads.fetch_add(1, Relaxed);
        async move {
            tokio::time::sleep(Duration::from_millis(1)).await;
            Ok::<_, Infallible>(Arc::new(number))
        }
    });
    let cache = cache.unwrap();
    for number in 0..3 {
        let values = join_all((0..50).map(|_| cache.get(&1))).await;
        assert!(values.iter().all(|value| *value == Ok(Arc::new(number))));
        assert_eq!(cache.get(&1).await, Ok(Arc::new(number)));
    }
    assert_eq!(removals.take(), [(1, Collected); 2]);
}

#[tokio::test]
async fn a_held_value_can_be_evicted_and_a_dead_one_frees_its_room_in_a_pool() {
    let (pool, removals) = (strict(1), Removals::default());
    let cache = weak(&removals).pool(&pool).build().unwrap();
    let values = [hold(&cache, 1), hold(&cache, 2)];
    drop(values);
    cache.run_pending_tasks().await;
    assert_eq!(removals.take(), [(1, Size), (2, Collected)]);
    assert_eq!(pool.weighted_size(), 0);
}

#[test]
fn a_held_value_is_never_taken_for_dead_while_other_entries_come_and_go() {
    let cache = CacheBuilder::<u64, Arc<str>>::new()
        .weak_values()
        .build()
        .unwrap();
    let value: Arc<str> = "tea".into();
    cache.insert(0, Arc::clone(&value));
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for _ in 0..10_000 {
                cache.insert(1, Arc::clone(&value));
                cache.invalidate(&1);
            }
        });
        while !churn.is_finished() {
            assert!(cache.contains_key(&0));
        }
    });
}

#[test]
fn dropping_one_cache_collects_nothing_from_another() {
    static OTHER: std::sync::OnceLock<samovar::AsyncCache<u32, Arc<u32>>> =
        std::sync::OnceLock::new();
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Watching(u32);
    impl Drop for Watching {
        fn drop(&mut self) {
            assert_eq!(OTHER.wait().iter().count(), 200);
        }
    }
    let other = OTHER.get_or_init(|| CacheBuilder::new().weak_values().build().unwrap());
    let dropped = CacheBuilder::new().weak_values().build().unwrap();
    let held: Vec<_> = (0..200).map(Arc::new).collect();
    for value in &held {
        other.insert(**value, Arc::clone(value));
        dropped.insert(Watching(**value), Arc::clone(value));
    }
    drop(dropped);
}
