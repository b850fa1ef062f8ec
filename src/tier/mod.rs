//! Disk and Redis behind the memory cache, so that neither a restart nor another replica goes to
//! the source for a value that one of them has loaded.
//!
//! Put a `DiskTier` (feature `disk`), a `RedisTier` (feature `redis`) or a [`Tier`] of your own into
//! [`Tiers`], and hand that to [`CacheBuilder::build_tiered`](crate::CacheBuilder::build_tiered) or
//! [`build_tiered_loading`](crate::CacheBuilder::build_tiered_loading). A lookup tries memory, the
//! local tier, the shared tier and then the loader. A tier that fails is a miss; a write or an
//! invalidation that fails says so.
//!
//! `docs/tiers.md` states what is promised, `docs/disk.md` and `docs/redis.md` what happens after a
//! crash or an outage, and `docs/formats.md` what is stored.

mod cache;
mod contract;
#[cfg(feature = "disk")]
mod disk;
mod error;
mod format;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod read;
#[cfg(feature = "redis")]
mod redis;
mod settings;
mod stack;
mod stats;
mod task;
mod watcher;
mod write;

#[cfg(feature = "disk")]
pub use self::disk::{DiskTier, DiskTierBuilder};
#[cfg(feature = "redis")]
pub use self::redis::{RedisTier, RedisTierBuilder};
pub use self::{
    cache::{
        TieredCache,
        compute::ComputeError,
        lease::{Lease, Leased},
        loading::TieredLoadingCache,
    },
    contract::{Claim, Tier},
    error::{TierError, TierErrorKind},
    format::{record::Record, value::Storable, version::Version},
    settings::Tiers,
    stats::{TierCounts, TierStats},
    watcher::Watcher,
};
