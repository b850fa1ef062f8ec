//! What a tiered cache offers beside reads and writes: computes, and control of its memory.

use std::convert::Infallible;

use futures_util::future::try_join_all;
use samovar::{
    CacheBuilder, Change, LoadError,
    tier::{ComputeError, TierErrorKind, TieredCache},
};
use tempfile::tempdir;
use tokio::sync::oneshot;

use crate::{server::Server, support::*};

async fn add_one(old: Option<u32>) -> Result<Change<u32>, Infallible> {
    tokio::task::yield_now().await;
    Ok(Change::Put(old.unwrap_or(0) + 1))
}

#[tokio::test]
async fn a_compute_builds_on_the_disks_value_and_outlasts_a_restart() {
    let folder = tempdir().unwrap();
    let cache = forgetful(on_disk(&folder, MIB).await);
    try_join_all((0..20).map(|_| cache.compute(1, add_one)))
        .await
        .unwrap();
    cache.insert(2, 5).await.unwrap();
    let keep = async |_| Ok::<_, ()>(Change::Keep);
    assert_eq!(cache.compute(2, keep).await.unwrap(), Some(5));
    let failed = cache.compute(2, async |_| Err("no")).await;
    assert!(matches!(
        failed,
        Err(ComputeError::Load(LoadError::Failed(_)))
    ));
    assert_eq!(cache.lookup(&2).await, Some(5));
    let remove = async |_| Ok::<_, ()>(Change::Remove);
    assert_eq!(cache.compute(2, remove).await.unwrap(), None);
    cache.close().await.unwrap();
    let closed = cache.compute(1, add_one).await;
    assert!(
        matches!(closed, Err(ComputeError::Tier(error)) if error.kind() == TierErrorKind::Closed)
    );

    let cache = plain::<u32>(on_disk(&folder, MIB).await);
    assert_eq!(
        (cache.lookup(&1).await, cache.lookup(&2).await),
        (Some(20), None)
    );
}

#[tokio::test]
async fn an_invalidation_during_a_compute_wins_and_a_panic_leaves_nothing() {
    let folder = tempdir().unwrap();
    let cache = plain::<u32>(on_disk(&folder, MIB).await);
    let ((started, has_started), (finish, may_finish)) = (oneshot::channel(), oneshot::channel());
    let compute = cache.compute(1, async |old| {
        started.send(()).unwrap();
        may_finish.await.unwrap();
        add_one(old).await
    });
    let invalidate = async {
        has_started.await.unwrap();
        cache.invalidate(&1).await.unwrap();
        finish.send(()).unwrap();
    };
    tokio::join!(compute, invalidate).0.unwrap();
    assert_eq!(cache.lookup(&1).await, None);

    cache.insert(1, 1).await.unwrap();
    let panics = async |_| -> Result<Change<u32>, ()> { panic!("on purpose") };
    cache.compute(1, panics).await.unwrap_err();
    assert_eq!(cache.lookup(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_compute_keeps_a_deadline_that_the_writer_chose() {
    let folder = tempdir().unwrap();
    let cache = forgetful(on_disk(&folder, MIB).await);
    cache.insert_with_ttl(1, 1, 100 * SECOND).await.unwrap();
    tokio::time::advance(60 * SECOND).await;
    assert_eq!(cache.compute(1, add_one).await.unwrap(), Some(2));
    tokio::time::advance(60 * SECOND).await;
    assert_eq!(cache.lookup(&1).await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server"]
async fn computes_on_many_instances_lose_no_update() {
    let (server, folder, mut caches) = (Server::start(), tempdir().unwrap(), Vec::new());
    for instance in ["a", "b", "c"] {
        let redis = patient_redis(&server.url()).connect().await.unwrap();
        caches.push(plain(
            on_disk(folder.path().join(instance), MIB)
                .await
                .shared(redis),
        ));
    }
    let count = async |cache: TieredCache<u32, u32>| {
        for _ in 0..20 {
            cache.compute(1, add_one).await.unwrap();
            cache.lookup(&1).await;
        }
    };
    let tasks = caches.iter().cycle().take(6);
    try_join_all(tasks.map(|cache| tokio::spawn(count(cache.clone()))))
        .await
        .unwrap();
    for cache in &caches {
        eventually("all see the sum", async || {
            cache.lookup(&1).await == Some(120)
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn memory_can_be_listed_pinned_and_shrunk_while_the_disk_keeps_the_rest() {
    let folder = tempdir().unwrap();
    let cache = plain(on_disk(&folder, MIB).await);
    for key in 0..10 {
        cache.insert(key, key).await.unwrap();
    }
    cache.run_pending_tasks().await;
    let all: Vec<_> = (0..10).map(|key| (key, key)).collect();
    for mut listed in [cache.iter().collect(), cache.hottest(20), cache.coldest(20)] {
        listed.sort_unstable();
        assert_eq!(listed, all);
    }
    assert!(cache.pin(&3) && !cache.pin(&10));
    cache.insert(3, 33).await.unwrap();
    cache.set_limit(0);
    cache.run_pending_tasks().await;
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(3, 33)]);
    assert!(cache.entry_if_present(&4).is_none());

    cache.set_limit(10);
    tokio::time::advance(50 * SECOND).await;
    assert_eq!(cache.lookup(&4).await, Some(4));
    let age = cache.entry_if_present(&4).unwrap().age().unwrap();
    assert!(
        age >= 49 * SECOND,
        "the age counts from the write, not the read: {age:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn an_idle_entry_leaves_memory_and_stays_on_the_disk() {
    let folder = tempdir().unwrap();
    let cache: TieredCache<u32, u32> = CacheBuilder::new()
        .build_tiered(on_disk(&folder, MIB).await)
        .unwrap();
    cache.set_expire_after_access(10 * SECOND);
    cache.insert(1, 1).await.unwrap();
    tokio::time::advance(20 * SECOND).await;
    assert_eq!(
        (cache.get_if_present(&1), cache.lookup(&1).await),
        (None, Some(1))
    );
}

#[tokio::test(start_paused = true)]
async fn memory_keeps_slow_keys_and_estimates_other_sizes() {
    let load = async |key: u32| {
        let millis = if key < 10 { 1000 } else { 1 };
        tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
        Ok::<_, Infallible>(key)
    };
    let builder = CacheBuilder::new().max_entries(50).estimate_sizes();
    let builder = builder.miss_cost(samovar::MissCost::LoadTime);
    let tiers = samovar::tier::Tiers::new("v1");
    let cache: TieredCache<u32, u32> = builder.build_tiered(tiers).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for key in (0..10).chain((0..1000).map(|_| random.u32(100..200))) {
        cache.get_or_load(&key, || load(key)).await.unwrap();
    }
    assert!((0..10).all(|key| cache.contains_key(&key)));
    let curve = cache.size_curve();
    assert!(
        curve[2].hit_ratio() < 0.5 && curve[4].hit_ratio() > 0.88,
        "{curve:?}"
    );
}
