//! The ranks and rates of the most requested keys.

use crate::{builder, pass};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand_distr::{Distribution, Zipf};
use samovar::{AsyncCache, HotKey};
use std::time::Duration;

fn tracking(count: usize) -> AsyncCache<u64, u64> {
    // The cache samples with this thread's generator.
    fastrand::seed(1);
    builder()
        .max_entries(1_000)
        .track_hot_keys(count)
        .build()
        .unwrap()
}

/// Makes `rate` requests a second.
async fn drive(
    cache: &AsyncCache<u64, u64>,
    seconds: u32,
    rate: u32,
    mut next: impl FnMut() -> u64,
) {
    for _ in 0..seconds * 10 {
        for _ in 0..rate / 10 {
            let key = next();
            cache
                .get_or_load(&key, || async { Ok::<_, ()>(key) })
                .await
                .unwrap();
        }
        tokio::time::advance(Duration::from_millis(100)).await;
    }
}

fn assert_near(hot: &HotKey<u64>, rate: f64, tolerance: f64) {
    let error = (hot.requests_per_second() / rate - 1.0).abs();
    assert!(
        error < tolerance,
        "{hot:?} is asked for {rate} times a second"
    );
}

#[tokio::test(start_paused = true)]
async fn none_are_tracked_by_default() {
    let cache = builder().build().unwrap();
    drive(&cache, 1, 1_000, || 1).await;
    assert!(cache.hot_keys().is_empty());
}

#[tokio::test(start_paused = true)]
async fn ranks_and_rates_hold_under_a_zipf_load() {
    const KEYS: u32 = 100_000;
    const RATE: u32 = 10_000;
    let cache = tracking(10);
    let (zipf, mut random) = (
        Zipf::new(KEYS.into(), 1.0_f64).unwrap(),
        StdRng::seed_from_u64(1),
    );
    drive(&cache, 15, RATE, || zipf.sample(&mut random) as u64).await;

    let top = cache.hot_keys();
    let keys: Vec<_> = top.iter().map(|hot| *hot.key()).collect();
    assert_eq!((keys.len(), &keys[..3]), (10, &[1, 2, 3][..]));
    assert!((1..=7).all(|key| keys.contains(&key)), "{keys:?}");
    let harmonic: f64 = (1..=KEYS).map(|rank| 1.0 / f64::from(rank)).sum();
    for hot in &top {
        // Four standard deviations of the some 200 effective samples of the third key.
        let rank = *hot.key() as f64;
        assert_near(hot, f64::from(RATE) / harmonic / rank, 0.16 * rank.sqrt());
    }
}

#[tokio::test(start_paused = true)]
async fn the_rate_is_right_in_a_young_cache() {
    let cache = tracking(1);
    drive(&cache, 1, 20_000, || 1).await;
    assert_near(&cache.hot_keys()[0], 20_000.0, 0.12);
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_takes_over_and_idle_keys_fade() {
    let cache = tracking(2);
    drive(&cache, 10, 1_000, || 1).await;
    drive(&cache, 10, 1_000, || 2).await;
    let keys: Vec<_> = cache.hot_keys().iter().map(|hot| *hot.key()).collect();
    assert_eq!(keys, [2, 1]);
    pass(120).await;
    assert!(cache.hot_keys().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_never_stored_is_seen_too() {
    let cache = tracking(1);
    for _ in 0..1_000 {
        cache
            .get_or_load(&5, || async { Err(()) })
            .await
            .unwrap_err();
    }
    assert_eq!(cache.hot_keys()[0].key(), &5);
}

#[tokio::test(start_paused = true)]
async fn a_load_weighs_no_more_than_a_hit() {
    let cache = tracking(2);
    cache.insert(1, 1);
    for key in [1, 1, 1, 2].repeat(500) {
        let _ = cache.get_or_load(&key, || async { Err(()) }).await;
    }
    let keys: Vec<_> = cache.hot_keys().iter().map(|hot| *hot.key()).collect();
    assert_eq!(keys, [1, 2]);
}
