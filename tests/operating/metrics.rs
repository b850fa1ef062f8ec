//! Statistics as a Prometheus scrape shows them.

use crate::{builder, pass, secs};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use samovar::AsyncCache;
use std::sync::LazyLock;

/// One recorder for the process, so each test names its caches differently.
static PROMETHEUS: LazyLock<PrometheusHandle> =
    LazyLock::new(|| PrometheusBuilder::new().install_recorder().unwrap());

fn named(name: &str) -> samovar::CacheBuilder<u64, u64> {
    LazyLock::force(&PROMETHEUS);
    builder().name(name).record_stats()
}

/// The series of one cache, without the prefix and its own label, in order.
fn scrape(name: &str) -> Vec<String> {
    let label = format!("cache=\"{name}\"");
    let page = PROMETHEUS.render();
    let own = page.lines().filter(|line| line.contains(&label));
    let shorten = |line: &str| {
        line.replace("samovar_", "")
            .replace(&label, "")
            .replace(['{', '}', '"'], "")
    };
    let mut series: Vec<_> = own.map(shorten).collect();
    series.sort();
    series
}

#[track_caller]
fn assert_shows(name: &str, expected: &[&str]) {
    let series = scrape(name);
    assert!(
        expected
            .iter()
            .all(|line| series.iter().any(|other| other == line)),
        "{series:#?}"
    );
}

fn insert_and_hit(cache: &AsyncCache<u64, u64>) {
    cache.insert(1, 1);
    cache.get_if_present(&1);
}

#[tokio::test(start_paused = true)]
async fn every_statistic_is_published() {
    let load = |key| async move {
        pass(1).await;
        if key == 0 { Err(()) } else { Ok(5) }
    };
    let cache = named("every")
        .max_weight(100)
        .weigher(|_, &value| value)
        .stale_if_error(secs(10))
        .build_loading(load)
        .unwrap();
    let _ = tokio::join!(cache.get(&1), cache.get(&1), cache.get(&1), cache.get(&2));
    for _ in 0..7 {
        cache.get(&1).await.unwrap();
    }
    for _ in 0..3 {
        cache.refresh(&1).await.unwrap();
    }
    cache.insert_with_ttl(0, 1, secs(2));
    cache.refresh(&0).await.unwrap_err();
    pass(1).await;
    cache.get(&0).await.unwrap();
    cache.insert(3, 1_000);
    cache.invalidate(&2);
    pass(20).await;
    let expected = [
        "entries 1",
        "hits_total 7",
        "joined_loads_total 2",
        "load_failures_total 1",
        "load_successes_total 2",
        "load_time_microseconds_total 7000000",
        "misses_total 5",
        "refresh_failures_total 1",
        "refreshes_total 3",
        "removals_total,cause=collected 0",
        "removals_total,cause=expired 1",
        "removals_total,cause=explicit 1",
        "removals_total,cause=replaced 3",
        "removals_total,cause=size 1",
        "stale_served_total 1",
        "weight 5",
    ];
    assert_eq!(scrape("every"), expected);
    assert!(
        PROMETHEUS
            .render()
            .contains("# HELP samovar_hits_total Lookups")
    );
}

#[tokio::test(start_paused = true)]
async fn hits_alone_and_writes_alone_show_within_a_second() {
    let cache = named("quiet").build().unwrap();
    for round in 1..=3 {
        cache.insert(round, 0);
        pass(1).await;
        assert_shows("quiet", &[&format!("entries {round}")]);
        cache.get_if_present(&1);
        pass(1).await;
        assert_shows("quiet", &[&format!("hits_total {round}")]);
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_task_they_show_after_pending_tasks() {
    let cache = named("manual").without_background_task().build().unwrap();
    insert_and_hit(&cache);
    cache.run_pending_tasks().await;
    assert_shows("manual", &["hits_total 1", "entries 1"]);
}

#[tokio::test(start_paused = true)]
async fn a_cache_needs_a_name_and_statistics() {
    LazyLock::force(&PROMETHEUS);
    for builder in [builder().name("unrecorded"), builder().record_stats()] {
        let cache = builder.build().unwrap();
        insert_and_hit(&cache);
        cache.run_pending_tasks().await;
    }
    assert!(scrape("unrecorded").is_empty() && scrape("unnamed").is_empty());
}

#[tokio::test(start_paused = true)]
async fn caches_of_one_name_add_up() {
    let caches = [(); 2].map(|()| named("twins").build().unwrap());
    caches.iter().for_each(insert_and_hit);
    pass(1).await;
    assert_shows("twins", &["hits_total 2", "entries 2"]);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_cache_publishes_its_last_counts_and_holds_nothing() {
    let cache = named("dropped").build().unwrap();
    insert_and_hit(&cache);
    pass(1).await;
    cache.get_if_present(&1);
    drop(cache);
    assert_shows("dropped", &["hits_total 2", "entries 0", "weight 0"]);
}

#[tokio::test]
async fn the_size_curve_is_published_and_follows_the_limit() {
    let cache = named("curve").max_entries(8).estimate_sizes();
    let cache = cache.build().unwrap();
    cache.get_if_present(&1);
    insert_and_hit(&cache);
    cache.run_pending_tasks().await;
    let expected = [
        "estimated_hit_ratio,scale=0.25 0.5",
        "estimated_limit,scale=4 32",
    ];
    assert_shows("curve", &expected);
    cache.set_limit(10);
    cache.run_pending_tasks().await;
    assert_shows("curve", &["estimated_limit,scale=4 40"]);
}
