//! Where resources are kept: in memory alone, or in memory over the tiers.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::flights::Ticket;
use super::resource::{Bounds, Edit, Resource};
#[cfg(any(feature = "disk", feature = "redis"))]
use super::tiered::{Tiered, TieredPermit};
use super::{PurgeError, now};
use crate::{AsyncCache, BuildError, CacheBuilder, Change};

pub(super) enum Store {
    Memory(AsyncCache<String, Resource>),
    #[cfg(any(feature = "disk", feature = "redis"))]
    Tiered(Tiered),
}

/// How far a request goes to read the tiers and to win the right to write them.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(any(feature = "disk", feature = "redis")), expect(dead_code))]
pub(super) enum Effort {
    MemoryOnly,
    Read,
    /// Takes the fleet's lease on the URL, waiting this long for it or for its holder's response.
    Lease {
        wait: Duration,
    },
}

/// The right to edit a resource, unless it is purged first.
pub(super) enum Permit {
    Memory(AsyncCache<String, Resource>),
    #[cfg(any(feature = "disk", feature = "redis"))]
    Tiered(Box<TieredPermit>),
}

/// A builder for a cache of resources, whose keys have `key_size` bytes on the heap.
pub(super) fn builder<K>(
    max_bytes: u64,
    bounds: Bounds,
    key_size: fn(&K) -> usize,
) -> CacheBuilder<K, Resource>
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
{
    const PER_ENTRY: usize = 160;
    CacheBuilder::new()
        .max_weight(max_bytes)
        .weigher(move |key: &K, resource: &Resource| {
            (PER_ENTRY + key_size(key)) as u64 + resource.weight()
        })
        .expire_on_create(move |_: &K, resource: &Resource| {
            resource.time_to_keep(now(), bounds.keep_stale)
        })
}

impl Store {
    pub(super) fn in_memory(max_bytes: u64, bounds: Bounds) -> Result<Self, BuildError> {
        builder(max_bytes, bounds, String::len)
            .build()
            .map(Self::Memory)
    }

    /// What memory holds for `url`.
    pub(super) fn peek(&self, url: &str) -> Option<Resource> {
        match self {
            Self::Memory(cache) => cache.get_if_present(url),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.peek(url),
        }
    }

    /// The latest resource for `url` and, unless that `suffices`, the right to edit it if it can be had.
    #[cfg_attr(
        not(any(feature = "disk", feature = "redis")),
        expect(unused_variables)
    )]
    pub(super) async fn claim(
        &self,
        url: &str,
        effort: Effort,
        suffices: impl Fn(&Resource) -> bool + Send + Sync,
    ) -> (Option<Resource>, Option<Permit>) {
        match self {
            Self::Memory(cache) => (
                cache.get_if_present(url),
                Some(Permit::Memory(cache.clone())),
            ),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => {
                let (resource, permit) = tiered.claim(url, effort, suffices).await;
                (
                    resource,
                    permit.map(|permit| Permit::Tiered(Box::new(permit))),
                )
            }
        }
    }

    /// Removes `url`, or every URL.
    pub(super) async fn remove(&self, url: Option<&str>) -> Result<(), PurgeError> {
        match (self, url) {
            (Self::Memory(cache), Some(url)) => cache.invalidate(url),
            (Self::Memory(cache), None) => cache.invalidate_all(),
            #[cfg(any(feature = "disk", feature = "redis"))]
            (Self::Tiered(tiered), url) => tiered.remove(url).await?,
        }
        Ok(())
    }

    pub(super) fn weighted_size(&self) -> u64 {
        match self {
            Self::Memory(cache) => cache.weighted_size(),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.cache.weighted_size(),
        }
    }

    pub(super) async fn run_pending_tasks(&self) {
        match self {
            Self::Memory(cache) => cache.run_pending_tasks().await,
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.cache.run_pending_tasks().await,
        }
    }

    #[cfg(any(feature = "disk", feature = "redis"))]
    pub(super) async fn close(&self) -> Result<(), crate::tier::TierError> {
        match self {
            Self::Memory(_) => Ok(()),
            Self::Tiered(tiered) => tiered.cache.close().await,
        }
    }
}

impl Permit {
    /// Applies `edit`. Returns false if a purge may have come since the ticket was issued.
    ///
    /// A purge revokes tickets and then invalidates the key. So either the check below sees the
    /// revocation, or the invalidation comes after the write began, and discards or removes it.
    pub(super) async fn commit(
        self,
        url: &str,
        ticket: &Ticket,
        edit: Edit,
        bounds: Bounds,
    ) -> bool {
        let revoked = ticket.revoked();
        match self {
            Self::Memory(cache) => {
                let update = move |current: Option<Resource>| async move {
                    let edited = current.unwrap_or_default().edited(&edit, bounds, now());
                    Ok::<_, Infallible>(match edited.filter(|_| !revoked.load(Ordering::SeqCst)) {
                        None => Change::Keep,
                        Some(resource) if resource.0.is_empty() => Change::Remove,
                        Some(resource) => Change::Put(resource),
                    })
                };
                cache.compute(url.to_owned(), update).await.is_ok() && !ticket.is_revoked()
            }
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(permit) => !ticket.is_revoked() && permit.commit(&edit, bounds).await,
        }
    }
}
