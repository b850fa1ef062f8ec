//! Joining and leaving, floors and ceilings, resizing.

use crate::support::{Removals, fill, loose_and_strict, member, settle, strict};
use samovar::{CacheBuilder, GiveWay, Pool};
use std::sync::Arc;

#[test]
fn a_dropped_cache_gives_back_its_share_and_its_floor_and_is_freed() {
    for pool in loose_and_strict(1_000) {
        let token = Arc::new(());
        let held = Arc::clone(&token);
        let first = member(&pool)
            .min_weight(900)
            .on_removal(move |_, _, _| drop(Arc::clone(&held)));
        let (first, second) = (first.build().unwrap(), member(&pool).build().unwrap());
        fill(&first, 0..900, 1);
        drop(first);
        assert_eq!(Arc::strong_count(&token), 1);
        fill(&second, 0..1_000, 1);
        settle(&second);
        assert_eq!((second.entry_count(), pool.shares().len()), (1_000, 1));
        assert!(member(&pool).min_weight(1_000).build().is_ok());
    }
}

#[test]
fn a_floor_is_lent_while_unused_and_kept_once_used() {
    for give_way in [GiveWay::FewestHits, GiveWay::Largest] {
        let builder = Pool::builder(1_000).give_way(give_way);
        for pool in [builder.clone().build(), builder.strict().build()] {
            let floored = member(&pool).min_weight(700).build().unwrap();
            let busy = member(&pool).build().unwrap();
            fill(&busy, 0..1_000, 1);
            assert_eq!(busy.entry_count(), 1_000);
            fill(&floored, 0..700, 1);
            for key in (0..900).cycle().take(10_000) {
                if busy.get_if_present(&key).is_none() {
                    busy.insert(key, 1);
                }
            }
            busy.insert(5_000, 301);
            settle(&busy);
            assert_eq!((floored.weighted_size(), busy.weighted_size()), (700, 300));
        }
    }
}

#[test]
fn a_ceiling_holds_in_a_pool_with_room_and_can_be_changed() {
    for pool in loose_and_strict(10_000) {
        let cache = member(&pool).max_weight(500).build().unwrap();
        for ceiling in [500, 2_000, 100] {
            cache.set_limit(ceiling);
            fill(&cache, 0..3_000, 1);
            settle(&cache);
            assert_eq!(cache.weighted_size(), ceiling);
        }
    }
}

#[test]
fn a_ceiling_in_a_strict_pool_is_strict() {
    let pool = strict(100_000);
    let cache = CacheBuilder::new()
        .pool(&pool)
        .max_entries(2_000)
        .build()
        .unwrap();
    for key in 0..3_000 {
        cache.insert(key, ());
        assert_eq!(cache.entry_count(), 2_000.min(key + 1));
    }
}

#[test]
fn resizing_evicts_at_once_reports_it_and_scales_the_floors() {
    for pool in loose_and_strict(8_000) {
        let removals = Removals::default();
        let caches = [3_000, 1_000].map(|floor| {
            let builder = member(&pool).min_weight(floor);
            builder.on_removal(removals.listener()).build().unwrap()
        });
        let sizes = || caches.each_ref().map(|cache| cache.weighted_size());
        caches.iter().for_each(|cache| fill(cache, 0..4_000, 1));
        pool.set_max_weight(400);
        assert_eq!((pool.max_weight(), sizes()), (400, [300, 100]));
        assert_eq!(removals.take().len(), 7_600);

        pool.set_max_weight(10_000);
        caches.iter().for_each(|cache| fill(cache, 0..5_000, 1));
        assert_eq!(sizes(), [5_000, 5_000]);
        assert_eq!(pool.shares()[0].min_weight(), 3_000);
    }
}

#[test]
fn pinned_entries_outlast_a_cut_and_floors_do_not() {
    let pool = strict(1_000);
    let pinned = member(&pool).build().unwrap();
    let floored = member(&pool).min_weight(400).build().unwrap();
    pinned.insert(0, 600);
    assert!(pinned.pin(&0));
    fill(&floored, 0..400, 1);
    pool.set_max_weight(700);
    assert_eq!(floored.weighted_size(), 100);
    pool.set_max_weight(10);
    assert_eq!((pool.max_weight(), pool.weighted_size()), (10, 600));
}

#[test]
fn shares_describe_each_member() {
    let pool = Pool::new(1_000);
    let named = member(&pool).name("users").min_weight(10).max_weight(500);
    let (named, plain) = (named.build().unwrap(), member(&pool).build().unwrap());
    fill(&named, 0..3, 20);
    fill(&plain, 0..5, 1);
    let shares = pool.shares();
    let facts = shares.iter().map(|share| {
        let bounds = (share.min_weight(), share.max_weight());
        (
            share.name(),
            share.entry_count(),
            share.weighted_size(),
            bounds,
        )
    });
    assert_eq!(
        facts.collect::<Vec<_>>(),
        [
            (Some("users"), 3, 60, (10, Some(500))),
            (None, 5, 5, (0, None))
        ]
    );
}

#[test]
fn settings_that_cannot_hold_are_named() {
    let pool = Pool::new(100);
    let _first = member(&pool).min_weight(60).build().unwrap();
    let cases = [
        (member(&pool).min_weight(41), "the pool's limit"),
        (
            member(&pool).min_weight(20).max_weight(10),
            "`min_weight` must be",
        ),
        (
            member(&pool).max_entries(10),
            "`weigher` needs `max_weight`",
        ),
        (
            CacheBuilder::new().min_weight(1),
            "`min_weight` needs `pool`",
        ),
    ];
    for (builder, expected) in cases {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(pool.shares().len(), 1);
}
