//! A new value that is built on the old one must not bring back what was invalidated.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use samovar::{
    CacheBuilder, CacheLoader, async_trait,
    tier::{Leased, Record, Tier, TierError},
};
use tempfile::tempdir;
use tokio::sync::Semaphore;

use crate::{server::Server, support::*};

/// Removes key 65 as an invalidation does whose message is still on its way.
fn purge_unannounced(server: &Server) {
    server.command::<()>("DEL samovar:test:A");
}

/// Builds each reload on the old value. Key 0 loads only when the gate lets it.
struct Appender(Arc<Semaphore>);

#[async_trait]
impl CacheLoader<u32, String> for Appender {
    type Error = ();

    async fn load(&self, key: u32) -> Result<String, ()> {
        if key == 0 {
            self.0.acquire().await.unwrap().forget();
        }
        Ok("loaded".into())
    }

    async fn reload(&self, _: u32, old: String) -> Result<String, ()> {
        Ok(old + "+")
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lease_is_not_over_a_copy_that_redis_no_longer_has() {
    let (server, folder) = (Server::start(), tempdir().unwrap());
    let redis = || patient_redis(&server.url());
    let in_memory: Names = plain(shared(redis()).await);
    let tiers = on_disk(&folder, MIB).await;
    let on_disk: Names = forgetful(tiers.shared(redis().connect().await.unwrap()));
    for cache in [in_memory, on_disk] {
        cache.insert(65, "kept".into()).await.unwrap();
        assert_eq!(lease(&cache, 65).await.current().unwrap(), "kept");
        purge_unannounced(&server);
        assert_eq!(lease(&cache, 65).await.current(), None);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lease_is_not_over_a_record_that_went_between_the_read_and_the_claim() {
    let server = Server::start();
    let writer: Names = plain(shared(patient_redis(&server.url())).await);
    writer.insert(65, "purged".into()).await.unwrap();
    let cache: Names = forgetful(shared(patient_redis(&server.url())).await);
    let purge_on_sight = |_: &String| {
        purge_unannounced(&server);
        false
    };
    let Leased::Granted(lease) = cache.lease(&65, purge_on_sight, PATIENCE).await else {
        panic!("nobody else has the lease");
    };
    assert_eq!(lease.current(), None);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_caller_that_gives_up_waiting_is_not_handed_a_purged_copy() {
    let server = Server::start();
    let cache: Names = plain(shared(patient_redis(&server.url())).await);
    cache.insert(65, "purged".into()).await.unwrap();
    purge_unannounced(&server);
    let _held = lease(&cache, 65).await;
    let answer = cache.lease(&65, |_| false, Duration::ZERO).await;
    assert!(matches!(answer, Leased::Busy(None)), "{answer:?}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reload_is_not_given_a_copy_that_redis_no_longer_has() {
    let server = Server::start();
    let tiers = shared(patient_redis(&server.url())).await;
    let cache = CacheBuilder::new()
        .build_tiered_with_loader(tiers, Appender(Arc::new(Semaphore::new(0))))
        .unwrap();
    cache.insert(65, "old".into()).await.unwrap();
    assert_eq!(cache.refresh(&65).await.unwrap(), "old+");
    purge_unannounced(&server);
    assert_eq!(cache.refresh(&65).await.unwrap(), "loaded");
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_waited_for_its_turn_does_not_put_an_invalidated_value_on_the_disk() {
    let (folder, gate) = (tempdir().unwrap(), Arc::new(Semaphore::new(0)));
    let cache = CacheBuilder::new()
        .max_concurrent_loads(1, 10)
        .build_tiered_with_loader(on_disk(&folder, MIB).await, Appender(Arc::clone(&gate)))
        .unwrap();
    cache.insert(1, "old".into()).await.unwrap();
    assert_eq!(cache.refresh(&1).await.unwrap(), "old+");
    let invalidate = async {
        tokio::time::sleep(SECOND).await;
        cache.invalidate(&1).await.unwrap();
        gate.add_permits(1);
    };
    let (blocker, refreshed, ()) = tokio::join!(cache.get(&0), cache.refresh(&1), invalidate);
    assert_eq!([blocker.unwrap(), refreshed.unwrap()], ["loaded", "loaded"]);
    assert_eq!(cache.lookup(&1).await.unwrap(), "loaded");
}

#[tokio::test]
async fn a_change_that_is_cut_short_between_the_tiers_leaves_no_local_copy_in_use() {
    /// Holds one record, and panics once it has lost it.
    #[derive(Default)]
    struct Brittle(Mutex<Option<Record>>);

    #[async_trait]
    impl Tier for Brittle {
        async fn get(&self, _: &[u8]) -> Result<Option<Record>, TierError> {
            Ok(self.0.lock().unwrap().clone())
        }

        async fn put(&self, _: &[u8], record: Record) -> Result<(), TierError> {
            *self.0.lock().unwrap() = Some(record);
            Ok(())
        }

        async fn remove(&self, _: &[u8]) -> Result<(), TierError> {
            self.clear().await
        }

        async fn clear(&self) -> Result<(), TierError> {
            self.0.lock().unwrap().take();
            tokio::task::yield_now().await;
            panic!("the tier broke");
        }
    }

    for everything in [false, true] {
        let folder = tempdir().unwrap();
        let tiers = on_disk(&folder, MIB).await.shared(Brittle::default());
        let cache: Names = plain(tiers);
        cache.insert(1, "old".into()).await.unwrap();
        let outcome = if everything {
            cache.invalidate_all().await
        } else {
            cache.invalidate(&1).await
        };
        assert!(outcome.unwrap_err().to_string().contains("cut short"));
        assert_eq!(cache.lookup(&1).await, None);
    }
}
