//! A tier that is busy when a change comes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use samovar::middleware::http::HttpCache;
use samovar::tier::{Record, Tier, TierError, Tiers};

use super::super::rig::Rig;
use crate::{advance, settle};

/// Takes a minute to clear, and counts its removals.
struct Slow(Arc<AtomicUsize>);

#[samovar::async_trait]
impl Tier for Slow {
    async fn get(&self, _key: &[u8]) -> Result<Option<Record>, TierError> {
        Ok(None)
    }

    async fn put(&self, _key: &[u8], _record: Record) -> Result<(), TierError> {
        Ok(())
    }

    async fn remove(&self, _key: &[u8]) -> Result<(), TierError> {
        self.0.fetch_add(1, SeqCst);
        Ok(())
    }

    async fn clear(&self) -> Result<(), TierError> {
        advance(60).await;
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_that_has_to_wait_outlives_its_request() {
    for answered in [false, true] {
        let removals = Arc::new(AtomicUsize::new(0));
        let tiers = Tiers::new("test").local(Slow(removals.clone()));
        let mut rig = Rig::with(HttpCache::builder().tiers(tiers));
        let cache = rig.cache.clone();
        let clearing = tokio::spawn(async move { cache.purge_all().await });
        let sent = rig.send("DELETE http://a.test/").await;
        let arrival = rig.arrival().await;
        if answered {
            arrival.answer(204, "", "");
            settle().await;
        }
        sent.0.abort();
        settle().await;
        assert_eq!(removals.load(SeqCst), 0, "the tier was not held up");
        clearing.await.unwrap().unwrap();
        settle().await;
        assert_eq!(removals.load(SeqCst), 1);
    }
}
