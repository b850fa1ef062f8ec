//! Refresh after write: the old value at once, and one reload behind it.

use crate::support::{
    Builder, Down, Executor, HOUR, MILLI, MINUTE, ManualClock, NANO, Removals, Rig, SECOND, Way,
    eventually, pass, settle,
};
use futures_util::FutureExt;
use samovar::RemovalCause::Replaced;
use tokio::time::{Instant, advance};

/// A cache whose key 1 holds 10 and has just come due.
async fn due(builder: Builder) -> Rig {
    let rig = Rig::new(builder.refresh_after_write(MINUTE), Way::Get);
    rig.cache.insert(1, 10);
    advance(MINUTE).await;
    rig
}

#[test]
fn reads_of_a_due_entry_do_not_wait_and_share_one_reload() {
    for executor in Executor::TOKIO {
        for way in Way::each() {
            executor.run(async move || {
                let (clock, removals) = (ManualClock::new(), Removals::default());
                let builder = Builder::new()
                    .refresh_after_write(MINUTE)
                    .clock(clock.clone());
                let rig = Rig::new(builder.on_removal(removals.listener()), way);
                rig.cache.insert(1, 10);
                clock.advance(MINUTE);
                let read =
                    |_| tokio::spawn(std::future::ready(rig.ask(1)).map(FutureExt::now_or_never));
                for reader in (0..1_000).map(read).collect::<Vec<_>>() {
                    assert_eq!(reader.await.unwrap(), Some(Ok(10)));
                }
                let reload = rig.backend.call().await;
                assert_eq!((reload.key, reload.old), (1, Some(10)));
                reload.answer(20);
                eventually(|| removals.count() > 0).await;
                assert_eq!(removals.take(), [(1, 10, Replaced)]);
                assert_eq!((rig.ask(1).await, rig.backend.calls()), (Ok(20), 1));
            });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_needs_both_its_time_and_a_read() {
    let rig = Rig::new(Builder::new().refresh_after_write(MINUTE), Way::Get);
    rig.cache.insert(1, 10);
    advance(MINUTE - NANO).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    pass(HOUR).await;
    assert!(rig.cache.contains_key(&1));
    assert_eq!(rig.cache.iter().count(), 1);
    settle().await;
    assert_eq!(rig.backend.calls(), 0);

    assert_eq!(rig.cache.get_if_present(&1), Some(10));
    settle().await;
    assert_eq!(rig.backend.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn reload_that_lands_restarts_expiry() {
    let rig = due(Builder::new().expire_after_write(2 * MINUTE)).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    rig.backend.call().await.answer(20);
    pass(2 * MINUTE - MILLI).await;
    assert!(rig.cache.contains_key(&1));
    advance(MILLI).await;
    assert!(!rig.cache.contains_key(&1));
}

#[tokio::test(start_paused = true)]
async fn reload_that_hangs_does_not_keep_the_value_past_its_expiry() {
    let rig = due(Builder::new().expire_after_write(2 * MINUTE)).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    let hung = rig.backend.call().await;
    advance(MINUTE).await;
    assert_eq!(rig.cache.get_if_present(&1), None);
    rig.assert_loads(1, 30).await;
    settle().await;
    assert!(hung.is_dropped());
}

#[tokio::test(start_paused = true)]
async fn timeout_drops_a_reload_that_hangs() {
    let rig = due(Builder::new().load_timeout(SECOND).record_stats()).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    let hung = rig.backend.call().await;
    pass(MINUTE).await;
    assert!(hung.is_dropped());
    assert_eq!(
        (rig.ask(1).await, rig.cache.stats().refresh_failures()),
        (Ok(10), 1)
    );
    rig.backend.call().await.answer(20);
    settle().await;
    assert_eq!(rig.ask(1).await, Ok(20));
}

#[tokio::test(start_paused = true)]
async fn reloads_slower_than_the_interval_advance_one_at_a_time() {
    let rig = due(Builder::new()).await;
    for value in 10..15 {
        for _ in 0..5 {
            assert_eq!(rig.ask(1).await, Ok(value));
            pass(MINUTE).await;
        }
        let mut reloads = rig.backend.held();
        assert_eq!(reloads.len(), 1);
        reloads.remove(0).answer(value + 1);
        settle().await;
    }
    assert_eq!(rig.ask(1).await, Ok(15));
}

/// Reads key 1 every 10 ms, expecting 10, until a reload begins. Returns how long that took.
async fn read_until_reload(rig: &Rig) -> std::time::Duration {
    let (began, calls) = (Instant::now(), rig.backend.calls());
    while rig.backend.calls() == calls {
        assert!(began.elapsed() < HOUR, "no reload began");
        assert_eq!(rig.ask(1).await, Ok(10));
        pass(10 * MILLI).await;
    }
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn failed_reloads_back_off_and_are_counted_and_logged() {
    #[cfg(feature = "tracing")]
    let warnings = crate::support::warnings::of("backing off");
    let rig = due(Builder::new().name("backing off").record_stats()).await;
    read_until_reload(&rig).await;
    rig.backend.call().await.fail();
    assert_eq!(read_until_reload(&rig).await.as_secs(), 1);
    rig.backend.call().await.panic();
    assert_eq!(read_until_reload(&rig).await.as_secs(), 2);
    rig.backend.call().await.answer(10);
    assert_eq!(read_until_reload(&rig).await.as_secs(), 60);
    let stats = rig.cache.stats();
    assert_eq!((stats.refresh_failures(), stats.refreshes()), (2, 1));
    #[cfg(feature = "tracing")]
    {
        let lines = warnings();
        assert_eq!(lines.len(), 2, "{lines:?}");
        assert!(
            lines.iter().all(|line| line.contains("refresh failed")),
            "{lines:?}"
        );
        assert!(lines[1].contains("panic"), "{lines:?}");
    }

    // The success has put the wait back to its shortest.
    rig.backend.call().await.fail();
    assert_eq!(read_until_reload(&rig).await.as_secs(), 1);
}

#[tokio::test(start_paused = true)]
async fn back_off_stops_growing_at_about_a_minute() {
    let rig = due(Builder::new()).await;
    for failures in 1..=40 {
        assert_eq!(rig.ask(1).await, Ok(10));
        settle().await;
        assert_eq!(rig.backend.calls(), failures);
        rig.backend.call().await.fail();
        pass(65 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn failed_reloads_do_not_extend_expiry() {
    let builder = Builder::new()
        .expire_after_write(2 * MINUTE)
        .refresh_after_write(MINUTE);
    let cache = builder
        .record_stats()
        .build_loading(|_| async { Err(Down) })
        .unwrap();
    cache.insert(1, 10);
    for _ in 0..120 {
        assert_eq!(cache.get(&1).await, Ok(10));
        pass(SECOND).await;
    }
    assert_eq!(cache.get(&1).await, Down::answer());
    assert!((2..10).contains(&cache.stats().refresh_failures()));
}

#[tokio::test(start_paused = true)]
async fn entries_due_together_reload_within_the_limit() {
    const DEFAULT_LIMIT: usize = 64;
    let cases = [
        (Builder::new(), DEFAULT_LIMIT, 100_000),
        (Builder::new().max_concurrent_refreshes(3), 3, 300),
    ];
    for (builder, limit, entries) in cases {
        let rig = Rig::new(builder.refresh_after_write(HOUR), Way::Get);
        (0..entries).for_each(|key| rig.cache.insert(key, 0));
        advance(HOUR).await;
        (0..entries).for_each(|key| assert_eq!(rig.cache.get_if_present(&key), Some(0)));
        let mut left = entries as usize;
        while left > 0 {
            settle().await;
            let reloads = rig.backend.held();
            assert_eq!(reloads.len(), limit.min(left));
            left -= reloads.len();
            reloads.into_iter().for_each(|reload| reload.answer(1));
        }
        settle().await;
        assert_eq!(
            rig.cache.iter().map(|(_, value)| value).sum::<u64>(),
            entries
        );
    }
}

#[tokio::test(start_paused = true)]
async fn misses_do_not_queue_behind_reloads() {
    let rig = due(Builder::new().max_concurrent_refreshes(1)).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    let _hung = rig.backend.call().await;
    rig.assert_loads(2, 20).await;
}

#[tokio::test(start_paused = true)]
async fn reload_that_times_out_gives_its_turn_back() {
    let rig = due(Builder::new()
        .expire_after_write(2 * MINUTE)
        .max_concurrent_refreshes(1)
        .load_timeout(HOUR))
    .await;
    assert_eq!(rig.ask(1).await, Ok(10));
    let _hung = rig.backend.call().await;
    pass(HOUR + SECOND).await;
    rig.assert_loads(1, 20).await;
    advance(MINUTE).await;
    assert_eq!(rig.ask(1).await, Ok(20));
    settle().await;
    assert_eq!(rig.backend.calls(), 3);
}

#[tokio::test(start_paused = true)]
async fn reloads_that_outlast_their_entries_are_dropped_whether_running_or_queued() {
    let builder = Builder::new().max_concurrent_refreshes(1);
    let builder = builder.expire_after_write(2 * MINUTE);
    let rig = Rig::new(builder.refresh_after_write(MINUTE), Way::Get);
    (0..3).for_each(|key| rig.cache.insert(key, 10));
    advance(MINUTE).await;
    for key in 0..3 {
        assert_eq!(rig.ask(key).await, Ok(10));
    }
    pass(HOUR).await;
    let reloads = rig.backend.held();
    let dropped: Vec<_> = reloads.iter().map(|reload| reload.is_dropped()).collect();
    assert_eq!(dropped, [true]);
}
