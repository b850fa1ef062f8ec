//! Tags across the tiers. A key's tags are its parity and, below 10, "small".

use std::{convert::Infallible, path::Path};

use futures_util::{FutureExt, future::try_join_all};
use samovar::{
    CacheBuilder, Change,
    tier::{RedisTier, Tiers},
};
use tempfile::tempdir;
use tokio::sync::oneshot;

use crate::{outage::rejoin, relay::Relay, server::Server, support::*};

fn builder() -> CacheBuilder<u32, String> {
    CacheBuilder::new().tags(|key: &u32, _: &String| {
        let parity = ["even", "odd"][*key as usize % 2];
        let small = (*key < 10).then_some("small");
        small.into_iter().chain([parity]).map(Into::into).collect()
    })
}

fn tagged(source: &Source, tiers: Tiers) -> LoadingNames {
    source.cache_with(builder(), tiers)
}

async fn with_both(source: &Source, folder: &Path, url: &str) -> LoadingNames {
    let redis = patient_redis(url).connect().await.unwrap();
    tagged(source, on_disk(folder, MIB).await.shared(redis))
}

/// Which of 1, 2, 11 and 12 the cache has.
async fn held(cache: &Names) -> Vec<u32> {
    let mut held = Vec::new();
    for key in [1, 2, 11, 12] {
        held.extend(cache.lookup(&key).await.map(|_| key));
    }
    held
}

async fn empty_memory(cache: &Names) {
    cache.set_limit(0);
    cache.run_pending_tasks().await;
}

#[tokio::test]
async fn an_invalidated_tag_stays_gone_after_a_restart_and_can_be_used_again() {
    for closes in [true, false] {
        let (folder, source) = (tempdir().unwrap(), Source::new());
        let cache = tagged(&source, on_disk(&folder, MIB).await);
        cache.get_all([1, 2, 11]).await.unwrap();
        cache.insert(12, "inserted".into()).await.unwrap();
        cache.run_pending_tasks().await;
        cache.invalidate_tag("small").await.unwrap();
        assert_eq!(held(&cache).await, [11, 12]);
        cache.insert(2, "again".into()).await.unwrap();
        if closes {
            cache.close().await.unwrap();
        }
        drop(cache);

        let cache = tagged(&source, on_disk(&folder, MIB).await);
        assert_eq!(held(&cache).await, [2, 11, 12]);
        cache.invalidate_tag("even").await.unwrap();
        assert_eq!(held(&cache).await, [11]);
        assert_eq!(cache.tier_stats().local().damaged(), 0);
    }
}

#[tokio::test]
async fn an_entry_stored_without_the_tags_that_it_has_now_is_a_miss() {
    let folder = tempdir().unwrap();
    let before: Names = plain(on_disk(&folder, MIB).await);
    for key in [1, 11] {
        before.insert(key, "untagged".into()).await.unwrap();
    }
    before.close().await.unwrap();
    let only_small = |key: &u32, _: &String| Vec::from_iter((*key < 10).then(|| "small".into()));
    let builder = CacheBuilder::new().tags(only_small);
    let cache = builder.build_tiered(on_disk(&folder, MIB).await).unwrap();
    assert_eq!(held(&cache).await, [11]);
}

/// Two loads are held while `other` invalidates the tag of one.
async fn assert_only_the_tagged_load_is_lost(source: &Source, cache: &LoadingNames, other: &Names) {
    source.hold(true);
    let gets = [1, 2].map(|key| spawn_get(cache, key));
    source.wait_for_loads(2).await;
    source.set(2);
    other.invalidate_tag("odd").await.unwrap();
    source.hold(false);
    try_join_all(gets).await.unwrap();
    assert_eq!(held(other).await, [2]);
    empty_memory(cache).await;
    assert_eq!(held(cache).await, [2]);
    assert_eq!(cache.get(&1).await.unwrap(), "1:2");
}

#[tokio::test]
async fn a_load_is_not_stored_on_disk_over_its_tags_invalidation() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let cache = tagged(&source, on_disk(&folder, MIB).await);
    assert_only_the_tagged_load_is_lost(&source, &cache, &cache).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_load_is_not_stored_over_another_instances_invalidation_of_its_tag() {
    let (server, source, folder) = (Server::start(), Source::new(), tempdir().unwrap());
    let cache = with_both(&source, folder.path(), &server.url()).await;
    let other = tagged(&source, shared(patient_redis(&server.url())).await);
    assert_only_the_tagged_load_is_lost(&source, &cache, &other).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_tagged_load_waits_for_messages_that_are_on_their_way() {
    let (server, source) = (Server::start(), Source::new());
    let relay = Relay::to(&server).await;
    let cache = tagged(&source, shared(patient_redis(&relay.url())).await);
    let other = tagged(&source, shared(patient_redis(&server.url())).await);
    relay.hold_messages();
    let heal = tokio::time::sleep(SECOND).map(|()| relay.heal());
    tokio::join!(
        assert_only_the_tagged_load_is_lost(&source, &cache, &other),
        heal
    );
}

#[tokio::test]
async fn an_insert_that_was_dropped_does_not_outlast_a_later_invalidation_of_its_tag() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let cache = tagged(&source, on_disk(&folder, MIB).await);
    for _ in 0..20 {
        cache.insert(1, "dropped".into()).now_or_never();
    }
    cache.invalidate_tag("odd").await.unwrap();
    cache.run_pending_tasks().await;
    assert_eq!(cache.lookup(&1).await, None);
}

#[tokio::test]
async fn a_compute_or_lease_is_lost_to_its_own_tags_and_to_no_other() {
    let folder = tempdir().unwrap();
    let by_value = CacheBuilder::new().tags(|_: &u32, value: &String| vec![value.clone()]);
    let cache = by_value.build_tiered(on_disk(&folder, MIB).await).unwrap();
    for (tag, left) in [("other", Some("new")), ("old", None), ("new", None)] {
        cache.insert(1, "old".into()).await.unwrap();
        let ((started, has_started), (finish, may_finish)) =
            (oneshot::channel(), oneshot::channel());
        let compute = cache.compute(1, async |_| {
            started.send(()).unwrap();
            may_finish.await.unwrap();
            Ok::<_, Infallible>(Change::Put("new".into()))
        });
        let invalidate = async {
            has_started.await.unwrap();
            cache.invalidate_tag(tag).await.unwrap();
            finish.send(()).unwrap();
        };
        tokio::join!(compute, invalidate).0.unwrap();
        assert_eq!(cache.lookup(&1).await.as_deref(), left, "compute, {tag}");

        cache.insert(1, "old".into()).await.unwrap();
        let lease = lease(&cache, 1).await;
        cache.invalidate_tag(tag).await.unwrap();
        assert_eq!(lease.fill("new".into()).await.unwrap(), left.is_some());
        assert_eq!(cache.lookup(&1).await.as_deref(), left, "lease, {tag}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_tag_reaches_an_instance_that_is_running_and_one_that_is_down() {
    for is_cluster in [false, true] {
        let servers = match is_cluster {
            true => Vec::from(Server::cluster()),
            false => vec![Server::start()],
        };
        let (source, folder, url) = (Source::new(), tempdir().unwrap(), servers[0].url());
        let open = async |name| with_both(&source, &folder.path().join(name), &url).await;
        let (first, running, down) = (open("a").await, open("b").await, open("c").await);
        let on_its_disk = open("d").await;
        let all = [&first, &running, &down, &on_its_disk];
        try_join_all(all.map(|cache| cache.get_all([1, 2, 11, 12])))
            .await
            .unwrap();
        assert_eq!(source.loads(), 4);
        down.close().await.unwrap();
        empty_memory(&on_its_disk).await;
        assert_eq!(held(&on_its_disk).await.len(), 4);
        assert_eq!(on_its_disk.tier_stats().local().hits(), 4);

        first.invalidate_tag("odd").await.unwrap();
        assert_eq!(held(&first).await, [2, 12]);
        for cache in [&running, &on_its_disk] {
            eventually("the tag arrives", async || held(cache).await == [2, 12]).await;
        }
        assert!(running.contains_key(&2));
        assert_eq!(held(&*open("c").await).await, [2, 12]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_insert_straight_after_another_instances_invalidation_is_kept() {
    let (server, source) = (Server::start(), Source::new());
    let relay = Relay::to(&server).await;
    let cache = tagged(&source, shared(patient_redis(&relay.url())).await);
    let other = tagged(&source, shared(patient_redis(&server.url())).await);
    relay.hold_messages();
    other.invalidate_tag("odd").await.unwrap();
    let (inserted, ()) = tokio::join!(cache.insert(1, "new".into()), async { relay.heal() });
    inserted.unwrap();
    assert_eq!(held(&other).await, [1]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tokens_last_as_long_as_their_entries_and_invalidations_leave_nothing() {
    let (server, source) = (Server::start(), Source::new());
    let cache = tagged(&source, shared(patient_redis(&server.url())).await);
    for (key, seconds) in [(11, 100), (13, 10_000), (15, 100)] {
        let insert = cache.insert_with_ttl(key, "dated".into(), seconds * SECOND);
        insert.await.unwrap();
    }
    let mut left = redis::cmd("TTL");
    left.arg(&b"samovar:test:\xff\xffSVkey\xff\x02odd"[..]);
    let left: i64 = left.query(&mut server.connection()).unwrap();
    assert!((10_000..=20_000).contains(&left), "{left}");
    empty_memory(&cache).await;
    assert_eq!(held(&cache).await, [11], "a longer life is the same token");

    for tag in 0..100 {
        cache.invalidate_tag(&tag.to_string()).await.unwrap();
    }
    assert_eq!(server.command::<u32>("DBSIZE"), 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_tag_that_could_not_be_invalidated_is_when_redis_is_back() {
    let (server, source) = (Server::start(), Source::new());
    let relay = Relay::to(&server).await;
    let cache = tagged(
        &source,
        shared(RedisTier::builder(relay.url(), "test")).await,
    );
    rejoin(&cache).await;
    let other = tagged(&source, shared(patient_redis(&server.url())).await);
    other.get_all([1, 2]).await.unwrap();
    relay.stall();
    cache.invalidate_tag("odd").await.unwrap_err();
    relay.heal();
    assert_eq!(cache.lookup(&1).await, None);
    eventually("the tag arrives", async || held(&other).await == [2]).await;
}

#[tokio::test]
async fn a_value_whose_tags_are_refused_is_an_error_and_takes_the_old_one_with_it() {
    let folder = tempdir().unwrap();
    let builder = CacheBuilder::new().tags(|_: &u32, value: &String| match value.as_str() {
        "many" => (0..129).map(|tag| tag.to_string()).collect(),
        "long" => vec!["x".repeat(1025)],
        "panic" => panic!("on purpose"),
        _ => (0..128).map(|tag| format!("{tag:>1024}")).collect(),
    });
    let cache = builder
        .build_tiered(on_disk(&folder, 8 * MIB).await)
        .unwrap();
    for (value, named) in [("many", "128"), ("long", "1,024"), ("panic", "panicked")] {
        cache.insert(1, "at the limits".into()).await.unwrap();
        let error = cache.insert(1, value.into()).await.unwrap_err();
        assert!(error.to_string().contains(named), "{error}");
        assert_eq!(cache.lookup(&1).await, None);
    }
    cache.invalidate_tag(&"x".repeat(1025)).await.unwrap_err();
}
