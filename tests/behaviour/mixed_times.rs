//! An entry's times where two settings meet.

use crate::support::*;
use samovar::{AsyncLoadingCache, Change, LoadError, RemovalCause};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// Over a loader that takes `latency` and then gives `result`. Also returns its count of calls.
fn counting(
    builder: Builder,
    latency: Duration,
    result: Result<u64, ()>,
) -> (AsyncLoadingCache<u64, u64, ()>, impl Fn() -> u64) {
    let calls = Arc::new(AtomicU64::new(0));
    let counted = Arc::clone(&calls);
    let cache = builder.build_with_closure(async move |_| {
        counted.fetch_add(1, SeqCst);
        pass(latency).await;
        result
    });
    (cache.unwrap(), move || calls.load(SeqCst))
}

fn mark(cache: &AsyncLoadingCache<u64, u64, ()>, key: u64) {
    cache.insert(key, 1);
    assert!(cache.keep_fresh(&key, true));
}

#[tokio::test(start_paused = true)]
async fn jitter_never_puts_expiry_before_refresh() {
    let fixed = Builder::new()
        .expire_after_write(MINUTE)
        .refresh_after_write(50 * SECOND);
    let own = Builder::new()
        .expire_on_create(|_, _| MINUTE)
        .refresh_on_write(|_, _| 50 * SECOND);
    for builder in [fixed, own] {
        let (cache, _) = counting(builder.jitter(0.5), MILLI, Ok(1));
        (0..100).for_each(|key| mark(&cache, key));
        pass(20 * MINUTE).await;
        assert_eq!(cache.iter().count(), 100);
    }
}

#[tokio::test(start_paused = true)]
async fn a_marked_key_that_nobody_reads_idles_out_even_with_a_grace() {
    let builder = Builder::new()
        .expire_after_access(10 * SECOND)
        .stale_if_error(MINUTE);
    let (cache, calls) = counting(builder.refresh_after_write(10 * SECOND), 3 * SECOND, Ok(1));
    mark(&cache, 1);
    pass(HOUR).await;
    assert_eq!((cache.entry_count(), calls()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn an_interval_of_zero_has_a_floor_on_its_pace() {
    let (cache, calls) = counting(
        Builder::new().refresh_after_write(Duration::ZERO),
        Duration::ZERO,
        Ok(1),
    );
    mark(&cache, 1);
    pass(10 * SECOND).await;
    assert!((50..=1_000).contains(&calls()), "{}", calls());
}

#[tokio::test(start_paused = true)]
async fn back_off_follows_the_entry_s_own_interval_and_ends_with_refresh() {
    let (own, calls) = counting(
        Builder::new().refresh_on_write(|_, _| 50 * MILLI),
        MILLI,
        Err(()),
    );
    mark(&own, 1);
    pass(MINUTE).await;
    assert!((20..30).contains(&calls()), "{}", calls());

    let (cache, calls) = counting(Builder::new().refresh_after_write(SECOND), MILLI, Err(()));
    mark(&cache, 1);
    pass(10 * SECOND).await;
    cache.set_refresh_after_write(Duration::MAX);
    let before = calls();
    pass(HOUR).await;
    cache.get_if_present(&1);
    settle().await;
    assert!(before > 2 && calls() == before);
}

#[tokio::test(start_paused = true)]
async fn the_newer_failure_of_a_refresh_replaces_the_one_remembered() {
    let rig = Rig::new(Builder::new().cache_errors(HOUR), Way::Get);
    let caller = rig.start(1);
    rig.backend.call().await.fail();
    assert_eq!(caller.await, Down::answer());
    let refresh = rig.cache.refresh(&1);
    rig.backend.call().await.panic();
    let panicked = Err(LoadError::Panicked(Backend::PANIC.into()));
    assert_eq!((&refresh.await, &rig.ask(1).await), (&panicked, &panicked));
}

#[tokio::test(start_paused = true)]
async fn a_pinned_entry_outlasts_a_cut_below_its_weight_and_its_reloads() {
    let builder = Builder::new().max_weight(100).weigher(|_, _| 50);
    let (cache, calls) = counting(builder.refresh_after_write(SECOND), MILLI, Ok(2));
    mark(&cache, 1);
    cache.pin(&1);
    cache.set_limit(10);
    pass(10 * SECOND).await;
    assert!(calls() > 5 && cache.get_if_present(&1) == Some(2));
}

#[tokio::test(start_paused = true)]
async fn computes_that_keep_the_value_discard_no_reload() {
    let (cache, _) = counting(
        Builder::new().refresh_after_write(SECOND),
        1_500 * MILLI,
        Ok(2),
    );
    mark(&cache, 1);
    for _ in 0..4 {
        pass(SECOND).await;
        cache
            .compute(1, async |_| Ok::<_, ()>(Change::Keep))
            .await
            .unwrap();
    }
    assert_eq!(cache.get_if_present(&1), Some(2));
}

#[test]
fn a_removal_that_another_thread_is_reporting_holds_up_the_load_of_its_key() {
    Executor::MultiThread.run(async || {
        let (source, (reporting, has_begun)) =
            (Arc::new(AtomicU64::new(0)), std::sync::mpsc::channel());
        let written = Arc::clone(&source);
        let write_back = move |_, count, _| {
            reporting.send(()).unwrap();
            std::thread::sleep(50 * MILLI);
            written.store(count, SeqCst);
        };
        let cache = Builder::new().on_removal(write_back).build().unwrap();
        cache.insert_with_ttl(1, 7, MILLI);
        has_begun.recv().unwrap();
        let read = async || Ok::<_, ()>(source.load(SeqCst));
        assert_eq!(cache.get_or_load(&1, read).await, Ok(7));
    });
}

#[tokio::test(start_paused = true)]
async fn entries_in_their_grace_are_evicted_before_live_ones() {
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder
            .max_entries(100)
            .expire_after_write(MINUTE)
            .stale_if_error(HOUR);
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        (0..50).for_each(|key| cache.insert(key, 1));
        (0..1_000).for_each(|n| _ = cache.get_if_present(&(n % 50)));
        pass(MINUTE + SECOND).await;
        (50..150).for_each(|key| cache.insert(key, 1));
        cache.run_pending_tasks().await;
        assert_eq!(cache.iter().count(), 100);
        assert!(
            removals
                .take()
                .iter()
                .all(|removal| removal.2 == RemovalCause::Expired)
        );
    }
}

#[cfg(feature = "tracing")]
#[tokio::test(start_paused = true)]
async fn a_mark_that_ends_in_an_outage_is_logged_and_one_that_the_user_ends_is_not() {
    let warnings = warnings::of("marks");
    let builder = Builder::new().name("marks").expire_after_write(MINUTE);
    let (cache, _) = counting(builder.refresh_after_write(10 * SECOND), MILLI, Err(()));
    [1, 2].into_iter().for_each(|key| mark(&cache, key));
    cache.invalidate(&2);
    pass(HOUR).await;
    let lost = warnings()
        .into_iter()
        .filter(|line| line.contains("`CachedValue`"));
    assert_eq!(lost.count(), 1);
}

#[cfg(feature = "tracing")]
#[test]
fn settings_that_need_a_runtime_warn_once_without_one() {
    let warnings = warnings::of("no runtime");
    let builder = Builder::new().name("no runtime").load_timeout(SECOND);
    let cache = builder
        .refresh_after_write(Duration::ZERO)
        .build_loading(async |key| Ok::<_, ()>(key));
    let cache = cache.unwrap();
    (0..9).for_each(|n| assert!(block_on(cache.get(&(n % 3))).is_ok()));
    let warnings = warnings();
    assert_eq!(warnings.len(), 2);
    assert!(warnings[0].contains("`load_timeout`") && warnings[1].contains("refresh"));
}
