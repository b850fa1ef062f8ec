//! Where resources are kept: in memory alone, or in memory over the tiers.

#[cfg(any(feature = "disk", feature = "redis"))]
mod encoding;
mod memory;
pub(super) mod resource;
#[cfg(any(feature = "disk", feature = "redis"))]
mod tiered;
pub(super) mod variant;

use std::convert::Infallible;
use std::time::Duration;

pub(super) use self::memory::Memory;
use self::resource::{Bounds, Edit, Resource};
#[cfg(any(feature = "disk", feature = "redis"))]
use self::tiered::{Tiered, TieredPermit};
use super::clock::now;
use super::error::PurgeError;
use super::revocation::Purges;
use crate::cache::AsyncCache;
use crate::change::Change;
use crate::error::BuildError;
use crate::size_curve::estimate::SizeEstimate;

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

impl Store {
    pub(super) fn in_memory(memory: Memory, bounds: Bounds) -> Result<Self, BuildError> {
        memory::builder(memory, bounds, String::len)
            .build()
            .map(Self::Memory)
    }

    #[cfg(any(feature = "disk", feature = "redis"))]
    pub(super) fn over(
        tiers: crate::tier::Tiers,
        memory: Memory,
        bounds: Bounds,
    ) -> Result<Self, BuildError> {
        Tiered::new(tiers, memory, bounds).map(Self::Tiered)
    }

    /// What memory holds for `url`.
    pub(super) fn peek(&self, url: &str) -> Option<Resource> {
        match self {
            Self::Memory(cache) => cache.get_if_present(url),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.peek(url),
        }
    }

    /// Tells the size curve whether a request found something in memory.
    pub(super) fn report_lookup(&self, url: &str, found: bool) {
        match self {
            Self::Memory(cache) => cache.store().report_lookup(url, found),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.report_lookup(url, found),
        }
    }

    pub(super) fn size_curve(&self) -> Vec<SizeEstimate> {
        match self {
            Self::Memory(cache) => cache.size_curve(),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.cache.size_curve(),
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
                let (resource, permit) = match effort {
                    Effort::MemoryOnly => (tiered.peek(url), None),
                    Effort::Read => (tiered.read(url).await, None),
                    Effort::Lease { wait } => tiered.lease(url, suffices, wait).await,
                };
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

    /// Removes every URL that has a variant with `tag`.
    pub(super) async fn remove_tagged(&self, tag: &str) -> Result<(), PurgeError> {
        match self {
            Self::Memory(cache) => cache.invalidate_tag(tag),
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(tiered) => tiered.cache.invalidate_tag(tag).await?,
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
    /// A purge revokes tickets and then invalidates the key or tag. So either the check below sees the
    /// revocation, or the invalidation comes after the write began, and discards or removes it.
    pub(super) async fn commit(
        self,
        url: &str,
        purges: &Purges,
        edit: Edit,
        bounds: Bounds,
    ) -> bool {
        let (purges, sources) = (purges.clone(), edit.sources());
        let is_purged = move || {
            purges.of_url.has_happened() || sources.iter().any(|source| purges.cover(&source.head))
        };
        match self {
            Self::Memory(cache) => {
                let is_late = is_purged.clone();
                let update = move |current: Option<Resource>| async move {
                    let edited = current.unwrap_or_default().edited(&edit, &bounds, now());
                    Ok::<_, Infallible>(match edited.filter(|_| !is_late()) {
                        None => Change::Keep,
                        Some(resource) if resource.0.is_empty() => Change::Remove,
                        Some(resource) => Change::Put(resource),
                    })
                };
                cache.compute(url.to_owned(), update).await.is_ok() && !is_purged()
            }
            #[cfg(any(feature = "disk", feature = "redis"))]
            Self::Tiered(permit) => !is_purged() && permit.commit(&edit, &bounds).await,
        }
    }
}
