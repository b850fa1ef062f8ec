//! Changes that depend on what a key holds.

use crate::support::*;
use futures_util::FutureExt;
use samovar::Change;
use std::thread;

fn on_threads<T: Send>(work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads = [0, 1, 2, 3].map(|number| scope.spawn(move || work(number)));
        threads.map(|thread| thread.join().unwrap()).into()
    })
}

#[test]
fn each_key_has_one_winner_to_insert_it_and_one_to_remove_it() {
    let cache = Builder::new().build().unwrap();
    let seen = on_threads(|own| {
        let owner = |key| cache.insert_if_absent(key, own).unwrap_or(own);
        Vec::from_iter((0..5_000).map(owner))
    });
    assert!(seen.iter().all(|owners| *owners == seen[0]));
    let taken = on_threads(|_| (0..5_000).filter_map(|key| cache.remove(&key)).count());
    assert_eq!(taken.iter().sum::<usize>(), 5_000);
}

#[test]
fn racing_updates_lose_none() {
    let cache = Builder::new().build().unwrap();
    let add_one = |count: Option<&u64>| Change::Put(count.unwrap_or(&0) + 1);
    on_threads(|_| (0..5_000).for_each(|_| _ = cache.update(1, add_one)));
    assert_eq!(cache.get_if_present(&1), Some(20_000));
}

#[test]
fn an_update_starts_over_after_any_change_even_as_many_as_versions_go_round_in() {
    let load = |cache: &Cache| _ = block_on(cache.get_or_load(&1, async || Ok::<_, Down>(5)));
    type Disturbance<'a> = (Option<u64>, &'a dyn Fn(&Cache), u64);
    let disturbances: [Disturbance<'_>; 4] = [
        (
            Some(1),
            &|cache| (0..65_535).for_each(|_| cache.insert(1, 5)),
            6,
        ),
        (Some(1), &|cache| cache.invalidate_all(), 1),
        (
            Some(1),
            &|cache| [0, 9].into_iter().for_each(|limit| cache.set_limit(limit)),
            1,
        ),
        (None, &load, 6),
    ];
    for (old, disturb, expected) in disturbances {
        let cache = Rig::new(Builder::new().max_entries(9), Way::Get).cache;
        old.into_iter().for_each(|old| cache.insert(1, old));
        let mut disturb = Some(disturb);
        let updated = cache.update(1, |count| {
            disturb.take().inspect(|disturb| disturb(&cache));
            Change::Put(count.unwrap_or(&0) + 1)
        });
        assert_eq!([updated, cache.get_if_present(&1)], [Some(expected); 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_expired_value_counts_as_absent() {
    let builder = Builder::new()
        .expire_after_write(MINUTE)
        .stale_if_error(HOUR);
    let cache = builder.build().unwrap();
    (1..=3).for_each(|key| cache.insert(key, 10));
    pass(MINUTE).await;
    assert_eq!(cache.insert_if_absent(1, 11), None);
    assert_eq!(cache.remove(&2), None);
    assert_eq!(
        cache.update(3, |old| Change::Put(old.map_or(0, |n| n + 1))),
        Some(0)
    );
    assert_eq!(
        (sorted(&cache), cache.entry_count()),
        (vec![(1, 11), (3, 0)], 2)
    );
}

#[tokio::test(start_paused = true)]
async fn a_scoped_compute_borrows_and_if_it_is_cut_short_the_entry_goes() {
    let (cache, mut seen) = (Builder::new().build().unwrap(), Vec::new());
    cache.insert(1, 10);
    let mut add_one = async |old: Option<u64>| {
        seen.push(old);
        pass(SECOND).await;
        Ok::<_, Down>(Change::Put(old.unwrap_or(0) + 1))
    };
    let added = cache.compute_scoped(1, async |old| add_one(old).await);
    assert_eq!(added.await, Ok(Some(11)));
    let cut_short = cache.compute_scoped(1, async |old| add_one(old).await);
    assert_eq!(cut_short.now_or_never(), None);
    assert_eq!(
        (seen, cache.get_if_present(&1)),
        (vec![Some(10), Some(11)], None)
    );
}
