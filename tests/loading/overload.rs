//! The timeout, the limit, batches and reloads together, when the backend cannot keep up.

use crate::backend::*;
use futures_util::future::join_all;
use samovar::{Change, LoadError};
use std::time::Duration;
use tokio::time::Instant;

/// Never ends, and spends the whole of tokio's budget on each poll.
async fn always_busy<T>() -> Result<T, Fault> {
    loop {
        tokio::task::coop::consume_budget().await;
    }
}

/// In real time, since a task that is always ready keeps paused time still.
#[tokio::test]
async fn a_loader_that_is_always_busy_times_out_by_every_call_and_frees_its_place() {
    for places in [1, usize::MAX] {
        let builder = builder()
            .load_timeout(millis(20))
            .max_concurrent_loads(places, 9);
        let cache = builder.build_loading(|_| always_busy()).unwrap();
        let timed_out = Err(LoadError::TimedOut(millis(20)));
        assert_eq!(cache.get(&1).await, timed_out);
        assert_eq!(cache.get_or_load(&2, always_busy).await, timed_out);
        cache.insert(3, (3, 0));
        assert_eq!(cache.refresh(&3).await, timed_out);
        assert_eq!(
            cache.compute(4, |_| always_busy()).await.err(),
            timed_out.err()
        );
        let at_once = async || Ok::<_, Fault>((5, 0));
        assert_eq!(cache.get_or_load(&5, at_once).await, Ok((5, 0)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_backend_serves_at_its_full_rate_and_gets_few_calls_in_vain() {
    for batch in [1, 5] {
        let mut builder = builder()
            .load_timeout(secs(2))
            .max_concurrent_loads(4, 1_000);
        if batch > 1 {
            builder = builder.batch_loads(batch, millis(2));
        }
        let (cache, backend) = instant(builder);
        backend.state().latency = millis(100);
        let (capacity, mut callers) = (40 * batch as u32 * 20, Vec::new());
        for key in 0..capacity * 5 / 4 {
            let cache = cache.clone();
            callers.push(tokio::spawn(async move { cache.get(&key).await }));
            pass(millis(20 / batch as u64)).await;
        }
        let answers = Vec::from_iter(join_all(callers).await.into_iter().map(Result::unwrap));
        let served = answers.iter().filter(|answer| answer.is_ok()).count();
        assert!(served >= capacity as usize, "{served} of {capacity}");
        let timeouts = answers
            .iter()
            .filter(|a| matches!(a, Err(LoadError::TimedOut(_))));
        assert!(timeouts.count() < 10);
        assert!(backend.calls().len() * batch <= served * 21 / 20);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_recovers_from_hanging_is_served_at_once() {
    let (cache, backend) = instant(builder().load_timeout(secs(1)).max_concurrent_loads(2, 100));
    backend.state().latency = secs(600);
    for round in 0..20 {
        get_each(&cache, 10 * round..10 * round + 10).await;
    }
    backend.state().latency = millis(10);
    get_each(&cache, 500..510).await;
    assert!(get_each(&cache, 600..650).await.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn only_a_load_that_had_a_fair_try_is_remembered_as_timed_out() {
    let builder = builder().load_timeout(secs(1)).max_concurrent_loads(1, 9);
    let (cache, backend) = instant(builder.cache_errors(secs(600)));
    backend.state().latency = secs(600);
    let first = begin_get(&cache, 1).await;
    pass(millis(500)).await;
    assert!(get_each(&cache, [2, 3]).await.iter().all(Result::is_err));
    let timed_out = first.await.unwrap();
    backend.state().latency = secs(0);
    assert_eq!(
        get_each(&cache, [1, 2, 3]).await,
        [timed_out, Ok((2, 0)), Ok((3, 0))]
    );
}

#[tokio::test(start_paused = true)]
async fn batched_reloads_leave_half_the_places_to_misses() {
    let builder = builder()
        .refresh_after_write(secs(60))
        .batch_loads(16, millis(2));
    let (cache, backend) = slow(builder.max_concurrent_loads(4, 0));
    (0..6).for_each(|key| cache.insert(key, (key, 9)));
    pass(secs(60)).await;
    for key in 0..6 {
        cache.get_if_present(&key);
        pass(millis(10)).await;
    }
    assert_eq!(backend.running(), 2);
    assert_eq!(cache.get(&100).await, Ok((100, 0)));
    pass(secs(2)).await;
    assert!(cache.iter().all(|(_, (_, version))| version == 0));
}

#[tokio::test(start_paused = true)]
async fn a_batch_of_reloads_is_dropped_once_its_last_entry_has_expired() {
    let builder = builder()
        .refresh_after_write(secs(1))
        .expire_after_write(secs(10));
    let (cache, backend) = instant(builder.batch_loads(16, millis(2)));
    backend.state().latency = secs(600);
    cache.insert(1, (1, 9));
    pass(secs(5)).await;
    cache.insert(2, (2, 9));
    pass(secs(1)).await;
    get_each(&cache, [1, 2]).await;
    pass(secs(7)).await;
    assert_eq!(
        (backend.calls(), backend.running()),
        (vec![Call::All(vec![1, 2])], 1)
    );
    pass(secs(3)).await;
    assert_eq!(backend.running(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_and_a_compute_that_queue_keep_to_the_timeout() {
    let builder = builder().load_timeout(secs(1)).max_concurrent_refreshes(1);
    let (cache, backend) = instant(builder);
    backend.state().latency = secs(600);
    (0..50).for_each(|key| cache.insert(key, (key, 9)));
    (0..49).for_each(|key| drop(cache.refresh(&key)));
    let asked = Instant::now();
    assert!(cache.refresh(&49).await.is_err());
    let slow = async |_| {
        pass(millis(400)).await;
        Ok::<_, Fault>(Change::Keep)
    };
    let computed = join_all((0..9).map(|_| cache.compute(1, slow))).await;
    assert_eq!(computed.iter().filter(|result| result.is_ok()).count(), 2);
    assert!(asked.elapsed() <= secs(2) && cache.contains_key(&1));
}

#[tokio::test(start_paused = true)]
async fn a_batch_leaves_with_most_of_the_timeout_ahead_of_it() {
    let (cache, backend) = instant(
        builder()
            .batch_loads(16, millis(100))
            .load_timeout(millis(50)),
    );
    backend.state().latency = millis(30);
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_large_get_all_is_split_without_filling_the_queue_or_holding_others_up() {
    let (cache, backend) = slow(
        builder()
            .batch_loads(10, millis(2))
            .max_concurrent_loads(1, 1),
    );
    let all = begin_get_all(&cache, &Vec::from_iter(0..250)).await;
    let asked = Instant::now();
    assert_eq!(cache.get(&999).await, Ok((999, 0)));
    assert!(asked.elapsed() <= secs(3));
    assert_eq!(all.await.unwrap().unwrap().len(), 250);
    assert_eq!((backend.calls().len(), backend.peak()), (26, 1));
}

#[tokio::test(start_paused = true)]
async fn a_borrowed_load_in_the_queue_outlasts_an_invalidation_and_leaves_with_its_caller() {
    let (cache, _backend) = slow(builder().max_concurrent_loads(1, 1));
    let load = async |key| {
        cache
            .get_or_load(&key, async || Ok::<_, Fault>((key, 5)))
            .await
    };
    begin_get(&cache, 1).await;
    assert!(tokio::time::timeout(millis(1), load(2)).await.is_err());
    let (loaded, ()) = tokio::join!(biased; load(3), async { cache.invalidate(&3) });
    assert_eq!((loaded, cache.contains_key(&3)), (Ok((3, 5)), false));
}

#[tokio::test(start_paused = true)]
async fn load_time_counts_each_call_once_and_no_wait_before_it() {
    let (cache, backend) = instant(
        builder()
            .batch_loads(16, secs(1))
            .max_concurrent_loads(1, 9),
    );
    backend.state().latency = millis(100);
    get_each(&cache, 0..10).await;
    assert_eq!(cache.stats().load_time(), millis(100));
    get_all(&cache, &Vec::from_iter(10..42)).await.unwrap();
    assert_eq!(cache.stats().load_time(), millis(300));
}

#[tokio::test(start_paused = true)]
async fn a_miss_that_waits_spawns_no_task_until_someone_joins() {
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let (cache, _backend) = slow(builder().without_background_task().load_timeout(secs(9)));
    let look = async {
        pass(millis(100)).await;
        let alone = tasks();
        let (_, joined) = tokio::join!(biased; cache.get(&1), async { tasks() });
        (alone, joined)
    };
    assert_eq!(tokio::join!(cache.get(&1), look), (Ok((1, 0)), (0, 1)));
}

#[tokio::test(start_paused = true)]
async fn one_compute_that_hangs_does_not_have_a_steady_queue_refused_for_ever() {
    let (cache, _backend) = instant(builder().load_timeout(millis(100) + Duration::from_micros(1)));
    let hung = cache.compute(1, |_| std::future::pending::<Result<_, Fault>>());
    let retry = async || {
        for _ in 0..20 {
            let keep = async |_| Ok::<_, Fault>(Change::Keep);
            if cache.compute(1, keep).await.is_ok() {
                return true;
            }
        }
        false
    };
    let (_, done) = tokio::join!(biased; hung, join_all([retry(), retry(), retry()]));
    assert_eq!(done, [true; 3]);
}
