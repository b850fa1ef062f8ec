//! Expiry after write and after access, for readers and in the background.

use crate::support::{
    Builder, Down, Executor, HOUR, MILLI, MINUTE, ManualClock, NANO, Removals, Rig, SECOND, Way,
    builders, eventually, pass, policies, scaled, settle,
};
use samovar::CacheBuilder;
use samovar::RemovalCause::Expired;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::advance;

#[tokio::test(start_paused = true)]
async fn deadline_follows_the_paused_clock_to_the_nanosecond() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().expire_after_write(MINUTE), way);
        rig.assert_loads(1, 10).await;
        advance(MINUTE - NANO).await;
        assert_eq!(rig.ask(1).await, Ok(10));
        advance(NANO).await;
        assert_eq!(rig.cache.get_if_present(&1), None);
        assert!(!rig.cache.contains_key(&1));
        rig.assert_loads(1, 20).await;
    }
}

#[tokio::test(start_paused = true)]
async fn lifetime_counts_from_the_end_of_a_load_and_from_each_write() {
    let rig = Rig::new(Builder::new().expire_after_write(MINUTE), Way::Get);
    let caller = rig.start(1);
    advance(HOUR).await;
    rig.backend.call().await.answer(10);
    assert_eq!(caller.await, Ok(10));
    advance(MINUTE - NANO).await;
    assert_eq!(rig.cache.get_if_present(&1), Some(10));
    rig.cache.insert(1, 20);
    pass(MINUTE - SECOND).await;
    assert_eq!(rig.cache.get_if_present(&1), Some(20));
}

#[tokio::test(start_paused = true)]
async fn reads_put_off_idle_expiry_but_not_expiry_after_write() {
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder
            .expire_after_access(MINUTE)
            .expire_after_write(10 * MINUTE);
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        cache.insert(1, 10);
        cache.insert(2, 20);
        for _ in 0..10 {
            pass(59 * SECOND).await;
            assert_eq!(cache.get_if_present(&1), Some(10));
        }
        assert_eq!(removals.take(), [(2, 20, Expired)]);
        advance(10 * SECOND).await;
        assert_eq!(cache.get_if_present(&1), None);
    }
}

#[tokio::test(start_paused = true)]
async fn idle_time_counts_from_the_last_read_and_not_from_a_look() {
    let cache = Builder::new().expire_after_access(MINUTE).build().unwrap();
    cache.insert(1, 10);
    advance(30 * SECOND).await;
    assert_eq!(cache.get_if_present(&1), Some(10));
    advance(MINUTE - NANO).await;
    assert!(cache.contains_key(&1));
    assert_eq!(cache.iter().count(), 1);
    advance(NANO).await;
    assert_eq!(cache.get_if_present(&1), None);
}

#[tokio::test(start_paused = true)]
async fn untouched_value_is_dropped_within_a_second_of_its_deadline() {
    for lifetime in [5 * MILLI, SECOND, MINUTE, HOUR, 400 * 24 * HOUR] {
        for builder in builders() {
            let cache = builder
                .max_entries(1_000)
                .expire_after_write(lifetime)
                .build()
                .unwrap();
            let value = Arc::new(());
            // Enough entries that the last writes are left to the background task.
            (0..777).for_each(|key| cache.insert(key, Arc::clone(&value)));
            pass(lifetime - 2 * MILLI).await;
            assert_eq!(Arc::strong_count(&value), 778);
            pass(SECOND).await;
            assert_eq!(Arc::strong_count(&value), 1, "{lifetime:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn short_deadline_set_after_a_long_one_is_met() {
    for builder in builders() {
        let removals = Removals::default();
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        (0..1_000).for_each(|key| cache.insert_with_ttl(key, key, HOUR));
        for key in [1_000, 0] {
            pass(MINUTE).await;
            removals.take();
            cache.insert_with_ttl(key, 7, 2 * SECOND);
            removals.take();
            pass(3 * SECOND).await;
            assert_eq!(removals.take(), [(key, 7, Expired)]);
        }
        pass(HOUR).await;
        assert_eq!((removals.count(), cache.entry_count()), (999, 0));
    }
}

#[test]
fn background_expiry_runs_on_the_real_clock() {
    for executor in Executor::TOKIO {
        executor.run(async || {
            let removals = Removals::default();
            let builder = Builder::new().expire_after_write(20 * MILLI);
            let cache = builder.on_removal(removals.listener()).build().unwrap();
            cache.insert(1, 10);
            eventually(|| removals.count() > 0).await;
            assert_eq!(removals.take(), [(1, 10, Expired)]);
        });
    }
}

/// Each read is judged by the clock just before and just after it, so a slow machine proves less
/// but cannot fail.
#[test]
fn deadline_is_exact_for_readers_while_the_runtime_is_blocked() {
    const LIFETIME: Duration = Duration::from_millis(150);
    for executor in Executor::ALL {
        executor.run(async || {
            let cache = Builder::new().expire_after_write(LIFETIME).build().unwrap();
            let earliest = Instant::now() + LIFETIME;
            cache.insert(1, 10);
            let latest = Instant::now() + LIFETIME + MILLI;
            loop {
                let before = Instant::now();
                if cache.get_if_present(&1).is_none() {
                    break assert!(Instant::now() >= earliest, "expired early");
                }
                assert!(before < latest, "served {:?} late", before - latest);
            }
        });
    }
}

#[test]
fn idle_deadline_passes_while_the_runtime_is_blocked() {
    for executor in Executor::ALL {
        executor.run(async || {
            let cache = Builder::new()
                .expire_after_access(20 * MILLI)
                .build()
                .unwrap();
            cache.insert(1, 10);
            cache.get_if_present(&1);
            std::thread::sleep(21 * MILLI);
            assert_eq!(cache.get_if_present(&1), None);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn extreme_durations_work_in_every_combination() {
    const EXTREMES: [Duration; 5] = [
        Duration::ZERO,
        NANO,
        Duration::from_nanos(u64::MAX - 1),
        Duration::from_secs(u64::MAX / 2),
        Duration::MAX,
    ];
    let settings: [fn(Builder, Duration) -> Builder; 8] = [
        Builder::expire_after_write,
        Builder::expire_after_access,
        Builder::refresh_after_write,
        Builder::load_timeout,
        |builder, time| builder.expire_on_create(move |_, _| time),
        |builder, time| builder.expire_on_update(move |_, _, _| time),
        |builder, time| builder.expire_on_read(move |_, _, _| time),
        |builder, time| builder.refresh_on_write(move |_, _| time),
    ];
    let choices: Vec<_> = settings
        .iter()
        .flat_map(|set| EXTREMES.map(|time| (set, time)))
        .collect();
    for (index, &(first, first_time)) in choices.iter().enumerate() {
        for &(second, second_time) in &choices[index..] {
            let builder = second(first(Builder::new(), first_time), second_time);
            let cache = builder
                .build_loading(|key| async move { Ok::<_, Down>(key) })
                .unwrap();
            for _ in 0..2 {
                assert_eq!(cache.get(&1).await, Ok(1));
                assert_eq!(cache.get(&1).await, Ok(1));
                assert_eq!(cache.refresh(&1).await, Ok(1));
                cache.insert_with_ttl(2, 2, first_time);
                pass(SECOND).await;
            }
            cache.run_pending_tasks().await;
            assert_eq!(cache.entry_count(), cache.iter().count() as u64);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn longest_duration_means_never() {
    let builder = Builder::new()
        .expire_after_write(Duration::MAX)
        .expire_after_access(Duration::MAX)
        .refresh_after_write(Duration::MAX)
        .load_timeout(Duration::MAX);
    let rig = Rig::new(builder, Way::Get);
    let century = 100 * 365 * 24 * HOUR;
    let caller = rig.start(1);
    rig.cache.insert_with_ttl(2, 20, Duration::MAX);
    advance(century).await;
    rig.backend.call().await.answer(10);
    assert_eq!(caller.await, Ok(10));
    advance(century).await;
    rig.cache.run_pending_tasks().await;
    assert_eq!((rig.ask(1).await, rig.ask(2).await), (Ok(10), Ok(20)));
    settle().await;
    assert_eq!(rig.backend.calls(), 1);
}

#[test]
fn with_zero_expiry_those_who_waited_still_get_the_value() {
    Rig::everywhere(async |way| {
        for expire in [Builder::expire_after_write, Builder::expire_after_access] {
            let rig = Rig::new(expire(Builder::new(), Duration::ZERO), way);
            let (first, second) = (rig.start(1), rig.start(1));
            rig.backend.call().await.answer(10);
            assert_eq!((first.await, second.await), (Ok(10), Ok(10)));
            assert_eq!(rig.cache.get_if_present(&1), None);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn entries_that_expire_together_leave_other_tasks_their_turns() {
    for eviction in policies() {
        let entries = scaled(eviction, 1_000_000);
        let builder = CacheBuilder::new().eviction(eviction).max_entries(entries);
        let cache = builder.expire_after_write(HOUR).build().unwrap();
        (0..entries).for_each(|key| cache.insert(key, ()));
        pass(SECOND).await;
        let mut left = cache.entry_count();
        assert_eq!(left, entries);
        advance(HOUR).await;
        for _turn in 0..entries {
            let now_left = cache.entry_count();
            assert!(left - now_left <= 5_000, "{} in one turn", left - now_left);
            left = now_left;
            if left == 0 {
                break;
            }
            tokio::task::yield_now().await;
        }
        assert_eq!(left, 0);
    }
}

#[test]
fn custom_clock_alone_decides_expiry() {
    for executor in [Executor::Paused, Executor::MultiThread, Executor::None] {
        executor.run(async move || {
            let clock = ManualClock::new();
            let cache = Builder::new()
                .expire_after_write(HOUR)
                .clock(clock.clone())
                .build()
                .unwrap();
            cache.insert(1, 10);
            if executor == Executor::Paused {
                advance(2 * HOUR).await;
            }
            clock.advance(HOUR - NANO);
            assert_eq!(cache.get_if_present(&1), Some(10));
            clock.advance(NANO);
            assert_eq!(cache.get_if_present(&1), None);
            cache.run_pending_tasks().await;
            assert_eq!(cache.entry_count(), 0);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn background_task_notices_that_a_custom_clock_has_jumped() {
    let clock = ManualClock::new();
    let cache = Builder::new()
        .expire_after_write(HOUR)
        .clock(clock.clone())
        .build()
        .unwrap();
    cache.insert(1, 10);
    pass(MINUTE).await;
    clock.advance(HOUR);
    pass(2 * SECOND).await;
    assert_eq!(cache.entry_count(), 0);
}
