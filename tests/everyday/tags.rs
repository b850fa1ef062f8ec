//! Invalidating by tag.

use crate::support::allocations::Meter;
use crate::support::*;
use samovar::{AsyncCache, Change, RemovalCause};
use std::convert::Infallible;
use tokio::sync::oneshot;

/// A value has the tag of its tens, and also "odd" if it is.
fn tagged(builder: Builder) -> Builder {
    builder.tags(|_, value| {
        let odd = (value % 2 == 1).then(|| "odd".to_owned());
        odd.into_iter().chain([(value / 10).to_string()]).collect()
    })
}

fn keys(cache: &AsyncCache<u64, u64>) -> Vec<u64> {
    sorted(cache.iter().map(|(key, _)| key))
}

#[test]
fn only_the_entries_whose_present_value_has_the_tag_go() {
    let removals = Removals::default();
    let builder = tagged(Builder::new()).on_removal(removals.listener());
    let cache = builder.build().unwrap();
    for (key, value) in [
        (1, 10),
        (2, 11),
        (3, 20),
        (4, 12),
        (4, 21),
        (5, 30),
        (5, 14),
    ] {
        cache.insert(key, value);
    }
    removals.take();
    cache.invalidate_tag("1");
    assert_eq!(keys(&cache), [3, 4]);
    let explicit = |(_, _, cause)| cause == RemovalCause::Explicit;
    assert_eq!(
        Vec::from_iter(removals.take().into_iter().map(explicit)),
        [true; 3]
    );
    cache.invalidate_tag("odd");
    cache.invalidate_tag("unknown");
    assert_eq!(keys(&cache), [3]);
}

#[test]
fn of_two_loads_in_flight_only_the_one_with_the_tag_is_lost_and_later_callers_load_again() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(tagged(Builder::new()), way);
        let (early, first) = (rig.start(1), rig.backend.call().await);
        let (other, second) = (rig.start(2), rig.backend.call().await);
        let joined_early = rig.start(1);
        rig.cache.invalidate_tag("1");
        let (late, late_other) = (rig.start(1), rig.start(2));
        assert_eq!(rig.backend.calls(), 2);

        second.answer(20);
        assert_eq!((other.await, late_other.await), (Ok(20), Ok(20)));
        first.answer(10);
        assert_eq!((early.await, joined_early.await), (Ok(10), Ok(10)));
        let again = rig.backend.call().await;
        assert_eq!((again.key, keys(&rig.cache)), (1, vec![2]));
        again.answer(12);
        assert_eq!((late.await, rig.backend.calls()), (Ok(12), 3));
        assert_eq!(rig.cache.get_if_present(&1), Some(12));
    });
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_brings_the_tag_is_not_stored() {
    let rig = Rig::new(tagged(Builder::new()), Way::Get);
    rig.cache.insert(1, 20);
    let refresh = rig.cache.refresh(&1);
    let reload = rig.backend.call().await;
    rig.cache.invalidate_tag("1");
    reload.answer(10);
    assert_eq!(
        (refresh.await, rig.cache.get_if_present(&1)),
        (Ok(10), Some(20))
    );
}

#[tokio::test(start_paused = true)]
async fn a_compute_in_flight_is_applied_unless_its_old_or_new_value_has_the_tag() {
    for (old, new, left) in [(20, 22, Some(22)), (10, 22, None), (20, 12, None)] {
        let cache = tagged(Builder::new()).build().unwrap();
        cache.insert(1, old);
        let (release, released) = oneshot::channel();
        let put = async |_| released.await.map(Change::Put);
        let own = cache.clone();
        let compute = start(async move { own.compute(1, put).await });
        cache.invalidate_tag("1");
        release.send(new).unwrap();
        assert_eq!(compute.await, Ok(Some(new)));
        assert_eq!(cache.get_if_present(&1), left, "{old} to {new}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_expired_value_with_the_tag_is_no_longer_a_stale_answer() {
    let builder = tagged(Builder::new()).expire_after_write(MINUTE);
    let cache = builder.stale_if_error(HOUR).build().unwrap();
    cache.insert(1, 10);
    pass(2 * MINUTE).await;
    assert_eq!(cache.get_or_load(&1, async || Err(Down)).await, Ok(10));
    cache.invalidate_tag("1");
    assert_eq!(
        cache.get_or_load(&1, async || Err(Down)).await,
        Down::answer()
    );
}

#[tokio::test]
async fn tags_follow_their_entries_through_eviction_and_compaction() {
    let cache = tagged(Builder::new()).max_entries(5_000).build().unwrap();
    (0..10_000).for_each(|key| cache.insert(key, key));
    cache.set_limit(1_000);
    cache.run_pending_tasks().await;
    let even = Vec::from_iter(keys(&cache).into_iter().filter(|key| key % 2 == 0));
    assert!((300..700).contains(&even.len()));
    cache.invalidate_tag("odd");
    assert_eq!(keys(&cache), even);
}

#[test]
fn keys_whose_hashes_collide_keep_their_own_tags() {
    let hasher = std::hash::BuildHasherDefault::<Colliding>::default();
    let cache = tagged(Builder::new()).hasher(hasher).build().unwrap();
    (0..40).for_each(|key| cache.insert(key, key));
    cache.invalidate_tag("odd");
    assert_eq!(cache.entry_count(), 20);
    assert!(cache.iter().all(|(key, _)| key % 2 == 0));
}

#[tokio::test]
async fn no_memory_lasts_from_invalidations_or_from_entries_that_are_gone() {
    let rig = Rig::new(tagged(Builder::new()), Way::GetOrLoad);
    let meter = Meter::start();
    let (caller, held) = (rig.start(0), rig.backend.call().await);
    (1..20_000).for_each(|key| rig.cache.insert(key, 10 * key));
    (1..20_000).for_each(|tag| rig.cache.invalidate_tag(&tag.to_string()));
    held.answer(0);
    assert_eq!(caller.await, Ok(0));
    (1..20_000).for_each(|tag| rig.cache.invalidate_tag(&tag.to_string()));
    rig.cache.run_pending_tasks().await;
    assert_eq!(keys(&rig.cache), [0]);
    assert!(meter.retained() < 64 << 10, "{} bytes", meter.retained());
}

#[tokio::test]
async fn a_value_over_the_limits_on_tags_is_served_and_reported_but_not_stored() {
    #[cfg(feature = "tracing")]
    let warnings = warnings::of("many tags");
    let removals = Removals::default();
    let cache = Builder::new()
        .name("many tags")
        .tags(|&count, &bytes| vec!["x".repeat(bytes as usize); count as usize])
        .on_removal(removals.listener())
        .build()
        .unwrap();
    cache.insert(128, 1_024);
    cache.insert(129, 1);
    let load = async || Ok::<_, Infallible>(1_025);
    assert_eq!(cache.get_or_load(&1, load).await, Ok(1_025));
    assert_eq!(keys(&cache), [128]);
    let size = RemovalCause::Size;
    assert_eq!(removals.take(), [(129, 1, size), (1, 1_025, size)]);
    #[cfg(feature = "tracing")]
    assert!(warnings()[0].contains("128 tags") && warnings()[1].contains("1,024 bytes"));
}

#[tokio::test(start_paused = true)]
async fn a_compute_that_is_not_stored_for_its_tag_still_discards_an_older_refresh() {
    let rig = Rig::new(tagged(Builder::new()), Way::Get);
    rig.cache.insert(1, 20);
    let (refresh, reload) = (rig.cache.refresh(&1), rig.backend.call().await);
    let write = async |_| {
        rig.cache.invalidate_tag("1");
        Ok::<_, Down>(Change::Put(10))
    };
    rig.cache.compute_scoped(1, write).await.unwrap();
    reload.answer(20);
    assert_eq!(
        (refresh.await, rig.cache.get_if_present(&1)),
        (Ok(20), None)
    );
}
