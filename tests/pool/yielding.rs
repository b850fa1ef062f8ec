//! Who gives way.

use crate::support::{Cache, fill, loose_and_strict, member, settle};
use samovar::{GiveWay, Pool};

/// Asks for `key`, stores it on a miss, and says whether it was a hit.
fn request(cache: &Cache, key: u64, weight: u64) -> bool {
    let hit = cache.get_if_present(&key).is_some();
    if !hit {
        cache.insert(key, weight);
    }
    hit
}

fn two_members(pool: &Pool) -> [Cache; 2] {
    [(); 2].map(|()| member(pool).build().unwrap())
}

#[test]
fn a_scanned_cache_yields_to_one_that_earns_hits() {
    for pool in loose_and_strict(1_000) {
        let [scanned, earning] = two_members(&pool);
        let mut random = fastrand::Rng::with_seed(1);
        let mut round = |n: u64| {
            (3 * n..3 * n + 3).for_each(|key| assert!(!request(&scanned, key, 1)));
            request(&earning, random.u64(..850), 1)
        };
        (0..8_000).for_each(|n| _ = round(n));
        let hits = (8_000..10_000).filter(|&n| round(n)).count();
        assert!(hits > 1_900, "{hits} hits: {pool:?}");
    }
}

#[test]
fn an_idle_cache_yields_and_wins_its_room_back() {
    for pool in loose_and_strict(1_000) {
        let caches = two_members(&pool);
        let mut random = fastrand::Rng::with_seed(2);
        for busy in caches.iter().cycle().take(3) {
            (0..20_000).for_each(|_| _ = request(busy, random.u64(..1_500), 1));
            assert!(busy.weighted_size() > 900, "{pool:?}");
        }
    }
}

#[test]
fn a_loop_longer_than_its_share_wins_the_room_it_needs() {
    for pool in loose_and_strict(1_000) {
        let [idle, looping] = two_members(&pool);
        fill(&idle, 0..1_000, 1);
        let lap = || (0..900).filter(|&key| request(&looping, key, 1)).count();
        (0..30).for_each(|_| _ = lap());
        assert!(lap() > 850, "{pool:?}");
    }
}

#[test]
fn hits_are_weighed_against_the_room_they_take() {
    for pool in loose_and_strict(2_000) {
        let [light, heavy] = two_members(&pool);
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            request(&light, random.u64(..1_600), 1);
            request(&heavy, random.u64(..1_600), 10);
        }
        assert!(light.weighted_size() > 1_350, "{pool:?}");
    }
}

#[test]
fn writes_that_nobody_reads_earn_no_room() {
    for pool in loose_and_strict(1_000) {
        let [written, read] = two_members(&pool);
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..10_000 {
            (0..3).for_each(|_| written.insert(random.u64(..800), 1));
            request(&read, random.u64(..2_000), 1);
        }
        assert!(read.weighted_size() > 900, "{pool:?}");
    }
}

#[test]
fn on_request_the_largest_gives_way_however_useful() {
    let pool = Pool::builder(1_000).give_way(GiveWay::Largest).build();
    let [scanned, earning] = two_members(&pool);
    for n in 0..10_000 {
        request(&scanned, n, 1);
        request(&earning, n % 900, 1);
    }
    settle(&scanned);
    assert!(scanned.weighted_size().abs_diff(500) <= 1, "{pool:?}");
}

#[test]
fn a_member_keeps_part_of_a_loop_that_is_longer_than_the_pool() {
    for pool in loose_and_strict(200) {
        let cache = member(&pool).build().unwrap();
        let round = || (0..400).filter(|&key| request(&cache, key, 1)).count();
        (0..4).for_each(|_| _ = round());
        let hits = round();
        assert!(hits > 100, "{hits} hits: {pool:?}");
    }
}
