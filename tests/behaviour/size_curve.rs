//! The estimates of the hit ratio at other sizes, beside caches that really have those sizes.

use crate::support::allocations::Meter;
use crate::support::{Builder, HOUR, MILLI, ManualClock, SECOND, policies};
use samovar::{AsyncCache, MissCost, Pool};
use std::convert::Infallible;

type Cache = AsyncCache<u64, u64>;

/// Keys whose popularity falls as one over their rank.
fn skewed(seed: u64, requests: usize) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || 200_000_f64.powf(random.f64()) as u64).take(requests)
}

fn get(cache: &Cache, key: u64) {
    if cache.get_if_present(&key).is_none() {
        cache.insert(key, 1 + key * 7919 % 199);
    }
}

fn limits(cache: &Cache) -> Vec<u64> {
    cache.size_curve().iter().map(|it| it.limit()).collect()
}

/// `run` makes a cache of some limit from a builder, and sends it its traffic.
#[track_caller]
fn assert_foretells(limit: u64, run: impl Fn(Builder, u64) -> Cache) {
    let cache = run(Builder::new().estimate_sizes(), limit);
    let expected = [limit / 4, limit / 2, limit, 2 * limit, 4 * limit];
    assert_eq!(limits(&cache), expected);
    for estimate in cache.size_curve() {
        let real = run(Builder::new().record_stats(), estimate.limit());
        let truth = real.stats().hit_ratio();
        let error = (estimate.hit_ratio() - truth).abs();
        assert!(error < 0.025, "{estimate:?} against {truth}");
    }
}

#[test]
fn a_sample_of_keys_foretells_limits_in_entries_and_in_weight() {
    let run = |builder: Builder| {
        let cache = builder.build().unwrap();
        skewed(1, 100_000).for_each(|key| get(&cache, key));
        cache
    };
    assert_foretells(4000, |builder, limit| run(builder.max_entries(limit)));
    assert_foretells(300_000, |builder, limit| {
        run(builder.max_weight(limit).weigher(|_, &size| size))
    });
}

#[test]
fn each_policy_is_foretold_as_itself() {
    for eviction in policies() {
        assert_foretells(200, |builder, limit| {
            let builder = builder.max_entries(limit).eviction(eviction);
            let cache = builder.build().unwrap();
            (0..300).cycle().take(6000).for_each(|key| get(&cache, key));
            cache
        });
    }
}

#[test]
fn no_size_is_credited_with_what_expires_or_is_invalidated() {
    for cause in ["write", "access", "invalidate", "invalidate_all"] {
        assert_foretells(400, |builder, limit| {
            let clock = ManualClock::new();
            let builder = builder.max_entries(limit).clock(clock.clone());
            let builder = match cause {
                "write" => builder.expire_after_write(SECOND),
                "access" => builder.expire_after_access(SECOND),
                _ => builder,
            };
            let cache = builder.build().unwrap();
            let mut random = fastrand::Rng::with_seed(1);
            for request in 0..20_000 {
                clock.advance(MILLI);
                get(&cache, random.u64(..1500));
                match cause {
                    "invalidate" => cache.invalidate(&random.u64(..1500)),
                    "invalidate_all" if request % 1000 == 0 => cache.invalidate_all(),
                    _ => {}
                }
            }
            cache
        });
    }
}

#[tokio::test(start_paused = true)]
async fn the_middle_point_is_the_hit_ratio_of_the_statistics() {
    let builder = Builder::new().max_entries(100).record_stats();
    let builder = builder.miss_cost(MissCost::LoadTime).estimate_sizes();
    let cache = builder.build_loading(async |key| Ok::<_, Infallible>(key));
    let cache = cache.unwrap();
    assert!(cache.size_curve().iter().all(|it| it.hit_ratio() == 0.0));
    for key in skewed(1, 2000) {
        cache.get(&key).await.unwrap();
        cache.get_all([key + 1, key + 2]).await.unwrap();
        cache.get_if_present(&(key + 3));
    }
    let middle = cache.size_curve()[2].hit_ratio();
    assert!((middle - cache.stats().hit_ratio()).abs() < 1e-9);
}

#[test]
fn the_curve_is_empty_unless_it_is_asked_for_and_there_is_a_limit() {
    assert!(limits(&Builder::new().max_entries(8).build().unwrap()).is_empty());
    let cache = Builder::new().estimate_sizes().build().unwrap();
    assert!(limits(&cache).is_empty());
    cache.set_limit(8);
    assert_eq!(limits(&cache), [2, 4, 8, 16, 32]);
}

#[test]
fn the_curve_follows_the_limit() {
    for first in [100, 400, 1600, 50_000] {
        let cache = Builder::new().max_entries(first).estimate_sizes();
        let cache = cache.build().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        (0..20_000).for_each(|_| get(&cache, random.u64(..4000)));
        cache.set_limit(800);
        (0..60_000).for_each(|_| get(&cache, random.u64(..4000)));
        assert_eq!(limits(&cache), [200, 400, 800, 1600, 3200]);
        for estimate in cache.size_curve() {
            let error = estimate.hit_ratio() - estimate.limit() as f64 / 4000.0;
            assert!(error.abs() < 0.12, "from {first}: {estimate:?}");
        }
    }
}

#[tokio::test]
async fn in_a_pool_the_curve_is_about_the_caches_share() {
    let pool = Pool::new(1000);
    let other = Builder::new().pool(&pool).min_weight(600).build().unwrap();
    let cache = Builder::new().pool(&pool).estimate_sizes().build().unwrap();
    assert_eq!(limits(&cache)[2], 1000);
    (0..600).for_each(|key| other.insert(key, 0));
    let mut random = fastrand::Rng::with_seed(1);
    (0..50_000).for_each(|_| get(&cache, random.u64(..2000)));
    cache.run_pending_tasks().await;
    assert!((340..460).contains(&limits(&cache)[2]));
    for estimate in cache.size_curve() {
        let error = estimate.hit_ratio() - estimate.limit() as f64 / 2000.0;
        assert!(error.abs() < 0.05, "{estimate:?}");
    }
}

#[test]
fn its_memory_does_not_grow_with_the_cache() {
    let cost = |builder: fn() -> Builder| {
        let [without, with] = [builder(), builder().estimate_sizes()].map(|builder| {
            let meter = Meter::start();
            let cache = builder.build().unwrap();
            (0..200_000).for_each(|key| get(&cache, key));
            meter.retained()
        });
        with - without
    };
    let plain = cost(|| Builder::new().max_entries(30_000));
    let most = cost(|| {
        let builder = Builder::new().max_weight(3_000_000);
        builder.weigher(|_, &size| size).expire_after_write(HOUR)
    });
    assert!(plain < 1_600_000 && most < 3_000_000, "{plain} {most}");
}
