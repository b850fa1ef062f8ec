//! Several instances on one Redis.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use samovar::{
    CacheBuilder, Clock,
    tier::{Leased, Tiers},
};
use tempfile::tempdir;

use crate::{server::Server, support::*};

pub(crate) async fn pair(source: &Source, url: &str) -> [LoadingNames; 2] {
    [
        source.cache(shared(patient_redis(url)).await),
        source.cache(shared(patient_redis(url)).await),
    ]
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn twenty_instances_make_one_load() {
    let (server, source) = (Server::start(), Source::new());
    let fleet =
        join_all((0..20).map(async |_| source.cache(shared(patient_redis(&server.url())).await)))
            .await;
    source.hold(true);
    let gets: Vec<_> = (0..60)
        .map(|caller| spawn_get(&fleet[caller % 20], 1))
        .collect();
    source.wait_for_loads(1).await;
    tokio::time::sleep(SECOND / 10).await;
    source.hold(false);
    assert!(
        join_all(gets)
            .await
            .into_iter()
            .all(|value| value.unwrap() == "1:1")
    );
    assert_eq!(source.loads(), 1);
    assert!(fleet.iter().all(|cache| cache.get_if_present(&1).is_some()));
    assert_eq!(
        fleet
            .iter()
            .map(|cache| cache.tier_stats().shared().hits())
            .sum::<u64>(),
        19
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn overlapping_bulk_loads_fetch_each_key_once() {
    let (server, source) = (Server::start(), Source::new());
    let [a, b] = pair(&source, &server.url()).await;
    let (first, second) = tokio::join!(a.get_all(0..60), b.get_all((20..80).rev()));
    assert_eq!(
        (first.unwrap().len(), second.unwrap().len(), source.loads()),
        (60, 60, 80)
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_kind_of_change_reaches_the_other_instances_memory_and_disk() {
    let (server, folder) = (Server::start(), tempdir().unwrap());
    let a: Names = plain(shared(patient_redis(&server.url())).await);
    let b: Names = plain(
        on_disk(&folder, MIB)
            .await
            .shared(patient_redis(&server.url()).connect().await.unwrap()),
    );
    for change in 0..4 {
        b.insert(1, "old".into()).await.unwrap();
        assert!(
            b.get_if_present(&1).is_some(),
            "an instance's own message costs it nothing"
        );
        match change {
            0 => a.insert(1, "new".into()).await.unwrap(),
            1 => assert!(lease(&a, 1).await.fill("new".into()).await.unwrap()),
            2 => a.invalidate(&1).await.unwrap(),
            _ => a.invalidate_all().await.unwrap(),
        }
        eventually("the copy is dropped", async || {
            b.get_if_present(&1).is_none()
        })
        .await;
        assert_eq!(b.lookup(&1).await.as_deref(), (change < 2).then_some("new"));
    }
    assert_eq!(b.tier_stats().local().hits(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_disk_answers_before_redis_but_not_after_a_restart() {
    let (server, folder) = (Server::start(), tempdir().unwrap());
    let open = async || -> Names {
        forgetful(
            on_disk(&folder, MIB)
                .await
                .shared(patient_redis(&server.url()).connect().await.unwrap()),
        )
    };
    let other: Names = plain(shared(patient_redis(&server.url())).await);
    other.insert(1, "old".into()).await.unwrap();
    let cache = open().await;
    for _ in 0..3 {
        assert_eq!(cache.lookup(&1).await.unwrap(), "old");
    }
    assert_eq!(
        (
            cache.tier_stats().shared().hits(),
            cache.tier_stats().local().hits()
        ),
        (1, 2)
    );
    cache.close().await.unwrap();
    other.invalidate(&1).await.unwrap();
    assert_eq!(open().await.lookup(&1).await, None);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_slow_load_cannot_overwrite_another_instances_change() {
    let server = Server::start();
    for key in 0..3 {
        let source = Source::new();
        let [a, b] = pair(&source, &server.url()).await;
        source.hold(true);
        let get = spawn_get(&a, key);
        source.wait_for_loads(1).await;
        match key {
            0 => b.insert(key, "new".into()).await,
            1 => b.invalidate(&key).await,
            _ => b.invalidate_all().await,
        }
        .unwrap();
        source.hold(false);
        assert_eq!(get.await.unwrap(), format!("{key}:1"));
        for cache in [a, b] {
            assert_eq!(
                cache.lookup(&key).await.as_deref(),
                (key == 0).then_some("new")
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_holder_that_hangs_delays_the_others_by_its_lease_and_the_first_to_finish_wins() {
    let server = Server::start();
    let redis = || patient_redis(&server.url()).lease(SECOND / 2);
    let (a, b): (Names, Names) = (plain(shared(redis()).await), plain(shared(redis()).await));
    let start = Instant::now();
    let slow = lease(&a, 1).await;
    let successor = lease(&b, 1).await;
    assert!(start.elapsed() >= SECOND / 2);
    assert!(slow.fill("slow".into()).await.unwrap());
    assert!(!successor.fill("successor".into()).await.unwrap());
    assert_eq!(b.lookup(&1).await.unwrap(), "slow");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lease_that_is_given_up_frees_the_others_at_once() {
    let (server, source) = (Server::start(), Source::new());
    let [a, b] = pair(&source, &server.url()).await;
    let held = lease(&a, 1).await;
    assert!(matches!(
        b.lease(&1, |_| true, Duration::ZERO).await,
        Leased::Busy(None)
    ));
    drop(held);
    drop(lease(&b, 1).await);
    a.get_or_load(&1, || async { Err("failed") })
        .await
        .unwrap_err();
    drop(lease(&b, 1).await);
    let abandoned = a.get_or_load(&1, std::future::pending::<Result<_, ()>>);
    tokio::time::timeout(SECOND / 10, abandoned)
        .await
        .unwrap_err();
    drop(lease(&b, 1).await);
    eventually("nothing is left behind", async || {
        server.command::<u32>("DBSIZE") == 0
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_instance_refreshes_for_all_while_all_serve_the_old_value() {
    let (server, source) = (Server::start(), Source::new());
    let builder = || {
        CacheBuilder::new().refresh_on_write(|_, row: &String| {
            if row == "1:1" {
                SECOND / 2
            } else {
                10 * PATIENCE
            }
        })
    };
    let fleet =
        join_all((0..3).map(async |_| {
            source.cache_with(builder(), shared(patient_redis(&server.url())).await)
        }))
        .await;
    for cache in &fleet {
        cache.get(&1).await.unwrap();
    }
    source.set(2);
    source.hold(true);
    tokio::time::sleep(SECOND / 2).await;
    for cache in &fleet {
        assert_eq!(cache.get(&1).await.unwrap(), "1:1");
    }
    source.wait_for_loads(2).await;
    source.hold(false);
    for cache in &fleet {
        eventually("the refresh arrives", async || {
            cache.get_if_present(&1).unwrap() == "1:2"
        })
        .await;
    }
    assert_eq!(source.loads(), 2);

    source.set(3);
    assert_eq!(fleet[0].refresh(&1).await.unwrap(), "1:3");
    eventually("an early refresh is announced", async || {
        fleet[1].get(&1).await.unwrap() == "1:3"
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_and_other_instances_keep_the_first_deadline() {
    struct Ahead(Arc<Mutex<Duration>>);

    impl Clock for Ahead {
        fn now(&self) -> Instant {
            Instant::now() + *self.0.lock().unwrap()
        }
    }

    let (server, ahead) = (Server::start(), Arc::default());
    let a: Names = plain(shared(patient_redis(&server.url())).await);
    let b: Names = CacheBuilder::new()
        .clock(Ahead(Arc::clone(&ahead)))
        .build_tiered(shared(patient_redis(&server.url())).await)
        .unwrap();
    a.insert_with_ttl(65, "long".into(), 100 * SECOND)
        .await
        .unwrap();
    assert!((1..=100_001).contains(&server.command::<i64>("PTTL samovar:test:A")));
    a.insert_with_ttl(65, "for ever".into(), Duration::MAX)
        .await
        .unwrap();
    assert_eq!(server.command::<i64>("PTTL samovar:test:A"), -1);

    a.insert_with_ttl(1, "dated".into(), 1000 * SECOND)
        .await
        .unwrap();
    *ahead.lock().unwrap() = 800 * SECOND;
    assert_eq!(b.lookup(&1).await.unwrap(), "dated");
    assert!(b.contains_key(&1));
    *ahead.lock().unwrap() = 1001 * SECOND;
    assert_eq!(b.lookup(&1).await, None);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn clearing_touches_only_its_own_namespace_and_database() {
    let server = Server::start();
    server.command::<()>("SET unrelated 1");
    let open = async |url, namespace| -> Names {
        plain(shared(samovar::tier::RedisTier::builder(url, namespace).timeout(PATIENCE)).await)
    };
    let ours = open(server.url(), "app").await;
    let others = [
        open(server.url(), "app2").await,
        open(format!("{}/1", server.url()), "app").await,
    ];
    futures_util::future::try_join_all((0..2500).map(|key| ours.insert(key, "ours".into())))
        .await
        .unwrap();
    for other in &others {
        other.insert(1, "theirs".into()).await.unwrap();
    }
    ours.invalidate_all().await.unwrap();
    assert_eq!(server.command::<u32>("DBSIZE"), 2);
    tokio::time::sleep(SECOND / 10).await;
    assert!(
        others
            .iter()
            .all(|other| other.get_if_present(&1).is_some())
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn rubbish_in_redis_is_a_miss_and_is_replaced() {
    let (server, source) = (Server::start(), Source::new());
    let [a, b] = pair(&source, &server.url()).await;
    server.command::<()>("HSET samovar:test:A record short");
    server.command::<()>(&format!(
        "HSET samovar:test:B record SV\x01\x01{}",
        "x".repeat(80)
    ));
    for key in [65, 66] {
        assert_eq!(a.get(&key).await.unwrap(), format!("{key}:1"));
        assert_eq!(b.lookup(&key).await.unwrap(), format!("{key}:1"));
    }
    assert_eq!(a.tier_stats().shared().damaged(), 2);
    server.command::<()>("SET samovar:test:C another-type");
    assert_eq!(a.get(&67).await.unwrap(), "67:1");
    a.insert(67, "mended".into()).await.unwrap();
    assert_eq!(b.lookup(&67).await.unwrap(), "mended");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_schemas_share_invalidations_but_not_values() {
    let (server, source) = (Server::start(), Source::new());
    let old = source.cache(shared(patient_redis(&server.url())).await);
    let redis = patient_redis(&server.url()).connect().await.unwrap();
    let new = source.cache(Tiers::new("next").shared(redis));
    for _ in 0..5 {
        old.get(&1).await.unwrap();
        new.get(&1).await.unwrap();
    }
    assert_eq!(source.loads(), 2);
    new.invalidate(&1).await.unwrap();
    eventually("the old release hears of it", async || {
        old.get_if_present(&1).is_none()
    })
    .await;
}
