//! Which entries stay, for each answer to what a miss costs.

use crate::support::{Builder, MILLI, MINUTE, SECOND, policies};
use samovar::{AsyncCache, BuildError, CacheLoader, Eviction, MissCost, Pool, async_trait};
use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;
use tokio::time::sleep;

const SIZE: u64 = 100;
/// These take a second to load, and all others a millisecond.
const SLOW: Range<u64> = 0..20;
const QUICK: Range<u64> = 1000..1300;

fn time_of(key: u64) -> Duration {
    if SLOW.contains(&key) { SECOND } else { MILLI }
}

async fn load(key: u64) -> Result<u64, Infallible> {
    sleep(time_of(key)).await;
    Ok(key)
}

struct Source;

#[async_trait]
impl CacheLoader<u64, u64> for Source {
    type Error = Infallible;

    async fn load(&self, key: u64) -> Result<u64, Infallible> {
        load(key).await
    }

    async fn load_all(&self, keys: Vec<u64>) -> Result<HashMap<u64, u64>, Infallible> {
        sleep(keys.iter().copied().map(time_of).max().unwrap()).await;
        Ok(keys.into_iter().map(|key| (key, key)).collect())
    }

    async fn reload(&self, _key: u64, old: u64) -> Result<u64, Infallible> {
        Ok(old)
    }
}

fn by_time() -> Builder {
    Builder::new().miss_cost(MissCost::LoadTime)
}

/// Quick keys, each asked for several times: enough to push out any key that is used only once.
fn crowd() -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(move || random.u64(QUICK)).take(1500)
}

async fn press(cache: &AsyncCache<u64, u64>) {
    for key in crowd() {
        cache.get_or_load(&key, || load(key)).await.unwrap();
    }
    cache.run_pending_tasks().await;
}

fn held(cache: &AsyncCache<u64, u64>, keys: Range<u64>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

#[tokio::test(start_paused = true)]
async fn slow_keys_stay_only_where_a_miss_costs_its_load_time() {
    for (miss_cost, expected) in [(MissCost::LoadTime, 20), (MissCost::Equal, 0)] {
        let cache = Builder::new().max_entries(SIZE).miss_cost(miss_cost);
        let cache = cache.build().unwrap();
        for key in SLOW {
            cache.get_or_load(&key, || load(key)).await.unwrap();
        }
        press(&cache).await;
        assert_eq!(held(&cache, SLOW), expected, "{miss_cost}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_is_timed_however_it_runs() {
    let builders = || {
        let sized = || by_time().max_entries(SIZE);
        [
            sized(),
            sized().max_concurrent_loads(2, 100),
            sized().batch_loads(8, MILLI),
            sized().load_timeout(MINUTE).expire_after_write(60 * MINUTE),
            by_time().max_weight(SIZE * 7).weigher(|_, _| 7),
            by_time().pool(&Pool::new(SIZE)),
            by_time().pool(&Pool::builder(SIZE).strict().build()),
        ]
    };
    for way in ["alone", "together", "in bulk", "abandoned"] {
        for (index, builder) in builders().into_iter().enumerate() {
            let cache = builder.build_with_loader(Source).unwrap();
            let get = async |key| cache.get(&key).await.unwrap();
            match way {
                "alone" => {
                    for key in SLOW {
                        get(key).await;
                    }
                }
                "together" => _ = futures_util::future::join_all(SLOW.chain(SLOW).map(get)).await,
                "in bulk" => _ = cache.get_all(SLOW).await.unwrap(),
                _ => {
                    for key in SLOW {
                        tokio::time::timeout(9 * MILLI, get(key)).await.unwrap_err();
                        sleep(SECOND).await;
                    }
                }
            }
            press(&cache).await;
            assert_eq!(held(&cache, SLOW), 20, "{way}, builder {index}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn time_in_a_queue_is_no_cost() {
    const QUEUED: Range<u64> = 500..520;
    let sized = || by_time().max_entries(SIZE);
    let limited = sized().max_concurrent_loads(1, 100);
    for builder in [limited, sized().batch_loads(64, SECOND)] {
        let cache = builder.build_with_loader(Source).unwrap();
        let blocker = cache.get_or_load(&0, || load(0));
        let queued = QUEUED.map(async |key| cache.get(&key).await.unwrap());
        let _ = tokio::join!(blocker, futures_util::future::join_all(queued));
        press(&cache).await;
        assert_eq!(held(&cache, QUEUED), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_insert_or_a_refresh_keeps_the_cost_and_a_new_entry_has_none_of_its_own() {
    let cache = by_time().max_entries(SIZE).build_with_loader(Source);
    let cache = cache.unwrap();
    cache.get_all(SLOW).await.unwrap();
    for key in 0..5 {
        cache.insert(key, 0);
        cache.refresh(&(key + 5)).await.unwrap();
        cache.invalidate(&(key + 10));
        cache.insert(key + 10, 0);
    }
    press(&cache).await;
    assert_eq!((held(&cache, 0..10), held(&cache, 10..15)), (10, 0));
}

#[tokio::test(start_paused = true)]
async fn one_stalled_load_does_not_keep_its_entry_for_good() {
    let cache = by_time().max_entries(SIZE).build().unwrap();
    let stall = async || {
        sleep(MINUTE).await;
        Ok::<_, Infallible>(0)
    };
    cache.get_or_load(&7, stall).await.unwrap();
    press(&cache).await;
    assert!(cache.contains_key(&7));
    for _ in 0..4 {
        press(&cache).await;
    }
    assert!(!cache.contains_key(&7));
}

fn get_or_insert(cache: &AsyncCache<u64, u64>, key: u64, weight: u64) -> bool {
    let is_hit = cache.get_if_present(&key).is_some();
    if !is_hit {
        cache.insert(key, weight);
    }
    is_hit
}

#[test]
fn by_default_more_requests_hit_and_by_weight_more_bytes_do() {
    let sized = || Builder::new().max_weight(50_000).weigher(|_, &size| size);
    let [default, by_weight] = [sized(), sized().miss_cost(MissCost::Weight)].map(|builder| {
        let cache = builder.build().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let requests = (0..40_000).map(|_| match random.bool() {
            true => (random.u64(0..100), 1000),
            false => (random.u64(100..1100), 50),
        });
        let hits = requests.filter(|&(key, size)| get_or_insert(&cache, key, size));
        hits.fold((0, 0), |(hits, bytes), (_, size)| (hits + 1, bytes + size))
    });
    assert!(default.0 > by_weight.0 * 5 / 4, "{default:?} {by_weight:?}");
    assert!(by_weight.1 > default.1 * 5 / 4, "{default:?} {by_weight:?}");
}

#[test]
fn a_heavy_key_with_half_of_the_requests_is_kept_among_light_ones() {
    let cache = Builder::new().max_weight(4_000_000);
    let cache = cache.weigher(|_, &size| size).build().unwrap();
    let (mut random, mut loads) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..150_000 {
        loads += u32::from(!get_or_insert(&cache, 0, 1_000_000));
        get_or_insert(&cache, random.u64(1..80_000), 100);
    }
    assert!(loads <= 10, "{loads}");
}

#[test]
fn only_load_time_needs_the_default_policy() {
    for eviction in policies().filter(|&eviction| eviction != Eviction::WTinyLfu) {
        let build = |cost| Builder::new().eviction(eviction).miss_cost(cost).build();
        assert!(build(MissCost::Equal).is_ok() && build(MissCost::Weight).is_ok());
        let error = build(MissCost::LoadTime).unwrap_err();
        assert!(matches!(error, BuildError::Missing { .. }));
        assert!(error.to_string().contains("miss_cost"), "{error}");
    }
}
