//! Writes that race with loads, with each other and with their own cancellation.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
};

use async_trait::async_trait;
use futures_util::FutureExt;
use samovar::{
    CacheBuilder,
    tier::{Record, Tier, TierError, TierErrorKind, Tiers, Watcher},
};
use tempfile::tempdir;

use crate::support::*;

/// A user's tier, on paused time: a put takes two seconds to land, and a reply one to come back.
#[derive(Clone, Default)]
struct Slow {
    records: Arc<Mutex<HashMap<Vec<u8>, Record>>>,
    watcher: Arc<Mutex<Option<Watcher>>>,
    read_only: Arc<AtomicBool>,
}

impl Slow {
    fn len(&self) -> usize {
        self.records.lock().unwrap().len()
    }

    fn writable(&self) -> Result<(), TierError> {
        match self.read_only.load(SeqCst) {
            true => Err(TierError::new(TierErrorKind::Unavailable, "read-only")),
            false => Ok(()),
        }
    }

    fn as_local(&self) -> Tiers {
        Tiers::new("test").local(self.clone())
    }

    /// Removes key 1 as another instance would.
    fn remove_elsewhere(&self) {
        self.records.lock().unwrap().remove(&vec![1]);
        self.watcher.lock().unwrap().clone().unwrap().changed(&[1]);
    }
}

#[async_trait]
impl Tier for Slow {
    async fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        let record = self.records.lock().unwrap().get(key).cloned();
        tokio::time::sleep(SECOND).await;
        Ok(record)
    }

    async fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.writable()?;
        tokio::time::sleep(2 * SECOND).await;
        self.records.lock().unwrap().insert(key.to_vec(), record);
        Ok(())
    }

    async fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.writable()?;
        self.records.lock().unwrap().remove(key);
        Ok(())
    }

    async fn clear(&self) -> Result<(), TierError> {
        self.writable()?;
        self.records.lock().unwrap().clear();
        Ok(())
    }

    fn watch(&self, watcher: Watcher) {
        watcher.connected();
        *self.watcher.lock().unwrap() = Some(watcher);
    }
}

async fn invalidate(cache: &Names, everything: bool) -> Result<(), TierError> {
    if everything {
        cache.invalidate_all().await
    } else {
        cache.invalidate(&1).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_insert_cannot_land_after_a_later_invalidation() {
    for everything in [false, true] {
        let tier = Slow::default();
        let cache: Names = plain(tier.as_local());
        for value in ["first", "second"] {
            assert!(cache.insert(1, value.into()).now_or_never().is_none());
        }
        invalidate(&cache, everything).await.unwrap();
        tokio::time::sleep(PATIENCE).await;
        assert_eq!((cache.get_if_present(&1), tier.len()), (None, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_write_still_reaches_memory_and_the_tier() {
    let tier = Slow::default();
    let cache: Names = plain(tier.as_local());
    assert!(cache.insert(1, "value".into()).now_or_never().is_none());
    cache.run_pending_tasks().await;
    assert_eq!(
        (cache.get_if_present(&1).as_deref(), tier.len()),
        (Some("value"), 1)
    );

    assert!(cache.insert(1, "next".into()).now_or_never().is_none());
    assert!(cache.invalidate(&1).now_or_never().is_none());
    assert_eq!((cache.lookup(&1).await, tier.len()), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn a_queued_write_of_a_loaded_value_cannot_land_after_an_invalidation() {
    for everything in [false, true] {
        let tier = Slow::default();
        let cache = Source::new().cache(tier.as_local());
        cache.get(&1).await.unwrap();
        assert_eq!(tier.len(), 0, "the caller does not wait for the local tier");
        invalidate(&cache, everything).await.unwrap();
        tokio::time::sleep(PATIENCE).await;
        assert_eq!((cache.get_if_present(&1), tier.len()), (None, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_an_invalidation_overtook_is_stored_nowhere() {
    for everything in [false, true] {
        let (local, shared, source) = (Slow::default(), Slow::default(), Source::new());
        let cache = source.cache(local.as_local().shared(shared.clone()));
        source.hold(true);
        let get = spawn_get(&cache, 1);
        source.wait_for_loads(1).await;
        invalidate(&cache, everything).await.unwrap();
        source.hold(false);
        assert_eq!(get.await.unwrap(), "1:1");
        cache.run_pending_tasks().await;
        assert_eq!(
            (cache.get_if_present(&1), local.len(), shared.len()),
            (None, 0, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_an_invalidation_overtook_is_not_kept() {
    for (elsewhere, loads) in [(false, false), (false, true), (true, false), (true, true)] {
        let (local, shared) = (Slow::default(), Slow::default());
        plain(Tiers::new("test").shared(shared.clone()))
            .insert(1, "old".to_owned())
            .await
            .unwrap();
        let cache = Source::new().cache(local.as_local().shared(shared.clone()));
        let read = async {
            if loads {
                cache.get(&1).await.ok()
            } else {
                cache.lookup(&1).await
            }
        };
        let overtake = async {
            tokio::time::sleep(SECOND * 3 / 2).await;
            if elsewhere {
                shared.remove_elsewhere()
            } else {
                cache.invalidate(&1).await.unwrap()
            }
        };
        assert_eq!(tokio::join!(read, overtake).0.unwrap(), "old");
        cache.run_pending_tasks().await;
        assert_eq!((cache.get_if_present(&1), local.len()), (None, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_outranks_a_copy_on_its_way_to_the_local_tier() {
    let (local, shared) = (Slow::default(), Slow::default());
    let cache = Source::new().cache(local.as_local().shared(shared.clone()));
    cache.get(&1).await.unwrap();
    shared.remove_elsewhere();
    assert_eq!((cache.lookup(&1).await, local.len()), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_a_tier_failed_to_remove_is_not_served() {
    for everything in [false, true] {
        let tier = Slow::default();
        let cache: Names = plain(tier.as_local());
        cache.insert(1, "old".into()).await.unwrap();
        tier.read_only.store(true, SeqCst);
        assert_eq!(
            invalidate(&cache, everything)
                .await
                .unwrap_err()
                .to_string(),
            "read-only"
        );
        assert_eq!((cache.lookup(&1).await, tier.len()), (None, 1));
    }
}

#[tokio::test]
async fn a_lease_is_void_after_any_other_change() {
    let folder = tempdir().unwrap();
    let cache: Names = forgetful(on_disk(&folder, MIB).await);
    let (first, second) = (lease(&cache, 1).await, lease(&cache, 1).await);
    assert!(first.fill("first".into()).await.unwrap());
    assert!(!second.fill("second".into()).await.unwrap());

    let overwritten = lease(&cache, 1).await;
    assert_eq!(overwritten.current().unwrap(), "first");
    cache.insert(1, "inserted".into()).await.unwrap();
    assert!(!overwritten.fill("late".into()).await.unwrap());
    assert_eq!(cache.lookup(&1).await.unwrap(), "inserted");

    for everything in [false, true] {
        let invalidated = lease(&cache, 1).await;
        invalidate(&cache, everything).await.unwrap();
        assert!(!invalidated.fill("late".into()).await.unwrap());
        assert_eq!(cache.lookup(&1).await, None);
    }
}

/// The source only goes up. Once `invalidate` has returned, nothing lower may be read.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn racing_readers_never_see_a_value_from_before_an_invalidation() {
    let folder = tempdir().unwrap();
    let (source, invalidated) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
    let read_source = Arc::clone(&source);
    let cache = CacheBuilder::new()
        .max_entries(1)
        .refresh_after_write(SECOND / 1000)
        .build_tiered_loading(on_disk(&folder, MIB).await, move |_: u32| {
            let value = read_source.load(SeqCst);
            tokio::task::yield_now().map(move |()| Ok::<_, ()>(value))
        })
        .unwrap();
    let readers = [0, 1, 2].map(|reader| {
        let (cache, invalidated) = (cache.clone(), Arc::clone(&invalidated));
        tokio::spawn(async move {
            while let floor @ ..500 = invalidated.load(SeqCst) {
                let seen = if reader == 0 {
                    cache.lookup(&1).await
                } else {
                    cache.get(&1).await.ok()
                };
                assert!(
                    seen.is_none_or(|seen| seen >= floor),
                    "{seen:?} after {floor}"
                );
                cache.get(&2).await.unwrap();
                tokio::task::yield_now().await;
            }
        })
    });
    for round in 1..=500 {
        source.store(round, SeqCst);
        if round % 10 == 0 {
            cache.invalidate_all().await
        } else {
            cache.invalidate(&1).await
        }
        .unwrap();
        invalidated.store(round, SeqCst);
        assert_eq!(cache.get(&1).await.unwrap(), round);
    }
    futures_util::future::try_join_all(readers).await.unwrap();
}
