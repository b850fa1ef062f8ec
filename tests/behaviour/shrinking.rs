//! The heap follows what a cache holds now.

use crate::support::allocations::Meter;
use crate::support::*;
use samovar::Pool;

const MANY: u64 = 60_000;

#[tokio::test(start_paused = true)]
async fn a_cache_that_loses_most_entries_gives_their_memory_back_unasked() {
    for (eviction, by_expiry) in policies().flat_map(|policy| [(policy, false), (policy, true)]) {
        let (many, meter) = (scaled(eviction, MANY).max(10_000), Meter::start());
        let builder = Builder::new().eviction(eviction).max_weight(many);
        let cache = builder.weigher(|_, _| 1).build().unwrap();
        for key in 0..many {
            cache.insert_with_ttl(key, key, if key % 50 == 0 { HOUR } else { MINUTE });
        }
        settle().await;
        let full = meter.retained();
        match by_expiry {
            true => pass(MINUTE).await,
            false => cache.set_limit(many / 50),
        }
        pass(30 * SECOND).await;
        assert!(
            meter.retained() < full / 10,
            "{} of {full}",
            meter.retained()
        );
        assert_eq!(
            cache.iter().filter(|(key, value)| key == value).count() as u64,
            many / 50
        );
        pass(HOUR).await;
        assert_eq!(cache.entry_count(), 0, "a moved entry has lost its timer");
    }
}

#[tokio::test(start_paused = true)]
async fn an_iterator_meets_each_entry_once_while_the_cache_shrinks() {
    let cache = Builder::new().build().unwrap();
    (0..5_000).for_each(|key| cache.insert(key, key));
    cache.invalidate_if(|key, _| key % 20 != 0);
    let mut keys = Vec::new();
    for (key, _) in &cache {
        keys.push(key);
        cache.run_pending_tasks().await;
    }
    assert_eq!(sorted(keys), Vec::from_iter((0..5_000).step_by(20)));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_comes_in_waves_does_not_make_it_shrink_and_grow() {
    let cache = Builder::new()
        .expire_after_write(2 * SECOND)
        .build()
        .unwrap();
    let wave = async || {
        (0..5_000).for_each(|key| cache.insert(key, key));
        pass(6 * SECOND).await;
    };
    wave().await;
    let meter = Meter::start();
    for _ in 0..10 {
        wave().await;
    }
    assert!(meter.allocated() < 10 * 5_000 * 8, "{}", meter.allocated());
}

#[tokio::test(start_paused = true)]
async fn members_that_take_turns_in_a_pool_share_its_heap() {
    let (meter, pool, mut one) = (Meter::start(), Pool::new(10_000), None);
    let members = [(); 6].map(|()| Builder::new().pool(&pool).build().unwrap());
    for member in &members {
        (0..10_000).for_each(|key| member.insert(key, key));
        pass(30 * SECOND).await;
        one.get_or_insert(meter.retained());
    }
    assert!(
        meter.retained() < 2 * one.unwrap(),
        "{} and {one:?}",
        meter.retained()
    );
}

#[tokio::test]
async fn a_small_cache_is_small() {
    let meter = Meter::start();
    let cache = Builder::new().max_entries(100).build().unwrap();
    (0..1_000).for_each(|key| cache.insert(key, key));
    assert!(meter.retained() <= 16_000, "{}", meter.retained());
}
