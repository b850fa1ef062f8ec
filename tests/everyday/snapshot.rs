//! Warm starts.

use crate::support::*;
use samovar::{AsyncCache, Pool};

fn keys(cache: &AsyncCache<u64, u64>) -> Vec<u64> {
    sorted(cache.iter().map(|(key, _)| key))
}

/// After how many more seconds each of `keys` is gone; 3,600 for one that stays.
async fn seconds_left<const N: usize>(cache: &AsyncCache<u64, u64>, keys: [u64; N]) -> [u32; N] {
    let mut left = [0; N];
    for _ in 0..3_600 {
        (0..N).for_each(|n| left[n] += u32::from(cache.contains_key(&keys[n])));
        pass(SECOND).await;
    }
    left
}

#[tokio::test(start_paused = true)]
async fn the_time_since_the_snapshot_counts_towards_each_deadline() {
    let rules = || Builder::new().expire_after_write(30 * MINUTE);
    let before = rules().build().unwrap();
    before.insert(1, 1);
    pass(5 * MINUTE).await;
    before.insert(2, 2);
    before.insert_with_ttl(3, 3, 9 * MINUTE);
    before.insert_with_ttl(4, 4, 50 * MINUTE);
    let snapshot = before.snapshot();
    let expected = [
        (rules(), [900, 1_200, 0, 2_400]),
        (Builder::new(), [900, 1_200, 0, 2_400]),
        (
            Builder::new().expire_after_write(12 * MINUTE),
            [0, 120, 0, 2_400],
        ),
        (
            Builder::new().expire_on_create(|_, _| 20 * MINUTE),
            [300, 600, 0, 2_400],
        ),
        (
            Builder::new().expire_after_access(11 * MINUTE),
            [60, 60, 0, 60],
        ),
    ];
    pass(10 * MINUTE).await;
    let restored = expected.map(|(builder, left)| {
        let removals = Removals::default();
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        cache.restore(snapshot.clone());
        assert_eq!(cache.entry_count(), keys(&cache).len() as u64);
        assert_eq!(removals.take(), []);
        async move { assert_eq!(seconds_left(&cache, [1, 2, 3, 4]).await, left) }
    });
    futures_util::future::join_all(restored).await;
}

#[tokio::test(start_paused = true)]
async fn a_restored_value_keeps_its_age_and_a_reload_gives_it_a_whole_lifetime() {
    let rules = || {
        Builder::new()
            .refresh_after_write(MINUTE)
            .expire_after_write(10 * MINUTE)
    };
    let (before, after) = (Rig::new(rules(), Way::Get), Rig::new(rules(), Way::Get));
    before.cache.insert(1, 10);
    pass(40 * SECOND).await;
    let snapshot = before.cache.snapshot();
    pass(30 * SECOND).await;
    after.cache.restore(snapshot);
    let entry = after.cache.entry_if_present(&1).unwrap();
    assert_eq!((entry.age(), entry.is_stale()), (Some(70 * SECOND), true));
    after.backend.call().await.answer(11);
    assert_eq!(seconds_left(&after.cache, [1]).await, [600]);
}

#[tokio::test]
async fn a_smaller_cache_keeps_its_own_writes_and_what_was_used_most() {
    for eviction in policies() {
        let before = Builder::new().eviction(eviction).max_entries(1_000);
        let before = before.build().unwrap();
        (0..1_000).for_each(|key| before.insert(key, 1));
        let hot = || (0..1_000).step_by(25);
        (0..5).for_each(|_| hot().for_each(|key| _ = before.get_if_present(&key)));

        let after = Rig::new(Builder::new().eviction(eviction).max_entries(60), Way::Get);
        [25, 26, 5_000]
            .into_iter()
            .for_each(|key| after.cache.insert(key, 2));
        let (loading, load) = (after.start(50), after.backend.call().await);
        after.cache.restore(before.snapshot());
        after.cache.run_pending_tasks().await;
        assert!((59..=60).contains(&after.cache.entry_count()));
        assert!(hot().all(|key| after.cache.contains_key(&key) == (key != 50)));
        load.answer(2);
        assert_eq!(loading.await, Ok(2));
        let own = after.cache.iter().filter(|&(_, value)| value == 2);
        assert_eq!(sorted(own.map(|(key, _)| key)), [25, 26, 50, 5_000]);
    }
}

#[tokio::test]
async fn what_was_used_is_still_preferred_when_new_keys_come() {
    let before = Builder::new().max_entries(500).build().unwrap();
    (0..500).for_each(|key| before.insert(key, 1));
    (0..500).for_each(|n| _ = before.get_if_present(&(n % 100)));
    let after = Builder::new().max_entries(500).build().unwrap();
    after.restore(before.snapshot());
    for key in (1_000..1_350).cycle().take(1_400) {
        after.insert_if_absent(key, 2);
    }
    after.run_pending_tasks().await;
    let kept = |keys: std::ops::Range<u64>| keys.filter(|key| after.contains_key(key)).count();
    assert!(
        kept(0..100) >= 95 && kept(100..500) < 300,
        "{} {}",
        kept(0..100),
        kept(100..500)
    );
}

#[test]
fn it_takes_only_the_free_weight_of_a_pool_and_gives_values_their_tags() {
    let before = Builder::new().build().unwrap();
    [(1, 0), (2, 30), (3, 80)]
        .into_iter()
        .for_each(|(key, weight)| before.insert(key, weight));
    let pool = Pool::builder(100).strict().build();
    let member = || Builder::new().pool(&pool).weigher(|_, &weight| weight);
    let after = member()
        .tags(|key, _| vec![key.to_string()])
        .build()
        .unwrap();
    let other = member().build().unwrap();
    other.insert(0, 60);
    after.restore(before.snapshot());
    assert_eq!((keys(&after), pool.weighted_size()), (vec![1, 2], 90));
    after.invalidate_tag("2");
    assert_eq!(keys(&after), [1]);
}

#[cfg(feature = "serde")]
mod stored {
    use super::*;
    use samovar::Snapshot;
    use serde_json::{Value, json};

    const FORMAT_1: &str = include_str!("fixtures/snapshot-1.json");

    fn restored(snapshot: Snapshot<u64, u64>) -> AsyncCache<u64, u64> {
        let cache = Builder::new().build().unwrap();
        cache.restore(snapshot);
        cache
    }

    #[tokio::test(start_paused = true)]
    async fn another_process_goes_by_the_wall_clock() {
        let mut stored: Value = serde_json::from_str(FORMAT_1).unwrap();
        let long_ago = restored(serde_json::from_value(stored.clone()).unwrap());
        assert_eq!(sorted(&long_ago), [(1, 10), (3, 30)]);

        let taken = std::time::UNIX_EPOCH.elapsed().unwrap() - 10 * MINUTE;
        stored["taken"]["unix_ms"] = json!(taken.as_millis() as u64);
        let cache = restored(serde_json::from_value(stored).unwrap());
        let [never, soon, ttl_never, ttl] = seconds_left(&cache, [1, 2, 3, 4]).await;
        assert_eq!((never, ttl_never), (3_600, 3_600));
        assert!((290..=300).contains(&soon) && (590..=600).contains(&ttl));
    }

    #[tokio::test(start_paused = true)]
    async fn it_comes_back_whole_from_json_and_toml() {
        let before = Builder::new().build().unwrap();
        before.insert(1, 10);
        before.insert_with_ttl(2, 20, 11 * MINUTE);
        let json = serde_json::to_string(&before.snapshot()).unwrap();
        let toml = toml::to_string(&before.snapshot()).unwrap();
        pass(10 * MINUTE).await;
        let caches = [
            serde_json::from_str(&json).unwrap(),
            toml::from_str(&toml).unwrap(),
        ];
        let checks = caches.map(restored).map(async |cache| {
            assert_eq!(sorted(&cache), [(1, 10), (2, 20)]);
            assert_eq!(seconds_left(&cache, [1, 2]).await, [3_600, 60]);
        });
        futures_util::future::join_all(checks).await;
    }

    #[test]
    fn damage_is_an_error_that_names_its_cause() {
        let error = |text: &str| {
            let result = serde_json::from_str::<Snapshot<u64, u64>>(text);
            result.unwrap_err().to_string()
        };
        for (from, to, cause) in [
            ("\"version\": 1", "\"version\": 2", "format version 2"),
            (
                "\"count\": 4",
                "\"count\": 5",
                "saved with 5 entries, and has 4",
            ),
            ("\"expires\": \"never\", ", "", "missing field `expires`"),
            ("\"age_ms\"", "\"agf_ms\"", "unknown field `agf_ms`"),
            ("\"value\": 10", "\"value\": \"ten\"", "expected u64"),
        ] {
            let error = error(&FORMAT_1.replace(from, to));
            assert!(error.contains(cause), "{error}");
        }
        for length in 0..FORMAT_1.trim_end().len() {
            assert!(error(&FORMAT_1[..length]).contains("EOF"));
        }
    }

    #[test]
    fn no_time_is_too_large() {
        let most = u64::MAX.to_string();
        for number in ["1700000000000", "900000", "1200000", "60000", "5000"] {
            let cache = restored(serde_json::from_str(&FORMAT_1.replace(number, &most)).unwrap());
            assert!(cache.contains_key(&1));
        }
    }
}
