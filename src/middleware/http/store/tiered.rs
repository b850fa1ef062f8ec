//! Resources in memory over the disk and Redis tiers.

use std::time::Duration;

use sha2::{Digest as _, Sha256};

use super::memory::{self, Memory};
use super::resource::{Bounds, Edit, Resource};
use crate::error::BuildError;
use crate::middleware::http::clock::now;
use crate::tier::{Lease, Leased, TierError, TieredCache, Tiers};

/// The SHA-256 of a URL. Tiers store keys in the clear, and a query often carries a token.
type Key = [u8; 32];

pub(crate) struct Tiered {
    pub(super) cache: TieredCache<Key, Resource>,
}

pub(crate) struct TieredPermit {
    cache: TieredCache<Key, Resource>,
    key: Key,
    lease: Lease<Key, Resource>,
}

fn key(url: &str) -> Key {
    Sha256::digest(url).into()
}

impl Tiered {
    pub(super) fn new(tiers: Tiers, memory: Memory, bounds: Bounds) -> Result<Self, BuildError> {
        Ok(Self {
            cache: memory::builder(memory, bounds, |_| 0).build_tiered(tiers)?,
        })
    }

    pub(super) fn peek(&self, url: &str) -> Option<Resource> {
        self.cache.get_if_present(&key(url))
    }

    pub(super) fn report_lookup(&self, url: &str, found: bool) {
        self.cache.report_lookup(&key(url), found);
    }

    pub(super) async fn read(&self, url: &str) -> Option<Resource> {
        self.cache.lookup(&key(url)).await
    }

    pub(super) async fn lease(
        &self,
        url: &str,
        suffices: impl Fn(&Resource) -> bool + Send + Sync,
        wait: Duration,
    ) -> (Option<Resource>, Option<TieredPermit>) {
        let key = key(url);
        match self.cache.lease(&key, suffices, wait).await {
            Leased::Found(resource) => (Some(resource), None),
            Leased::Busy(resource) => (resource, None),
            Leased::Granted(lease) => (
                lease.current().cloned(),
                Some(TieredPermit {
                    cache: self.cache.clone(),
                    key,
                    lease,
                }),
            ),
        }
    }

    pub(super) async fn remove(&self, url: Option<&str>) -> Result<(), TierError> {
        match url {
            Some(url) => self.cache.invalidate(&key(url)).await,
            None => self.cache.invalidate_all().await,
        }
    }
}

impl TieredPermit {
    /// Returns false if the URL was written or purged, on any instance, since the lease was taken.
    pub(super) async fn commit(self, edit: &Edit, bounds: &Bounds) -> bool {
        let current = self.lease.current().cloned().unwrap_or_default();
        let Some(resource) = current.edited(edit, bounds, now()) else {
            return false;
        };
        let written = if resource.0.is_empty() {
            self.cache.invalidate(&self.key).await.map(|()| true)
        } else {
            self.lease.fill(resource).await
        };
        // The tier has counted and logged its failure. It could not say whether a purge came first.
        written.unwrap_or(false)
    }
}
