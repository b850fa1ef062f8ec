//! Which tiers a cache has, and the settings common to them.

use std::{fmt, time::Duration};

use super::contract::Tier;

/// The tiers behind a memory cache, for [`CacheBuilder::build_tiered`](crate::CacheBuilder::build_tiered)
/// and its kin. A lookup tries memory, the local tier, the shared tier and then the loader.
///
/// ```
/// use samovar::{CacheBuilder, tier::{TieredCache, Tiers}};
///
/// let tiers = Tiers::new("user-v3").max_value_size(1 << 20); // .local(disk).shared(redis)
/// let users: TieredCache<u64, String> = CacheBuilder::new().max_entries(1000).build_tiered(tiers)?;
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[must_use]
pub struct Tiers {
    pub(crate) schema: String,
    pub(crate) local: Option<Box<dyn Tier>>,
    pub(crate) shared: Option<Box<dyn Tier>>,
    pub(crate) max_value_size: u64,
    pub(crate) outage_lifetime: Duration,
    pub(crate) save_on_close: usize,
    /// A local tier is never watched, so other instances' changes would go unheard.
    pub(crate) local_is_redis: bool,
}

impl Tiers {
    /// No tiers yet. `schema`, of up to 255 bytes, names the shape and meaning of the keys and
    /// values: an entry stored under another tag is a miss. Change it whenever those types change.
    pub fn new(schema: impl Into<String>) -> Self {
        Self {
            schema: schema.into(),
            local: None,
            shared: None,
            max_value_size: 16 << 20,
            outage_lifetime: Duration::from_secs(1),
            save_on_close: 10_000,
            local_is_redis: false,
        }
    }

    /// Sets the tier that only this cache uses, such as a `DiskTier`.
    pub fn local(mut self, tier: impl Tier) -> Self {
        #[cfg(feature = "redis")]
        {
            self.local_is_redis = (&tier as &dyn std::any::Any).is::<super::RedisTier>();
        }
        self.local = Some(Box::new(tier));
        self
    }

    /// Sets the tier that other instances use too, such as a `RedisTier`.
    pub fn shared(mut self, tier: impl Tier) -> Self {
        self.shared = Some(Box::new(tier));
        self
    }

    /// The largest encoded value, in bytes, that is written to a tier or decoded from one. A larger
    /// one is kept in memory alone. The default is 16 MiB.
    pub fn max_value_size(mut self, bytes: u64) -> Self {
        self.max_value_size = bytes;
        self
    }

    /// The longest that memory keeps a value while the shared tier is out of reach, and other
    /// instances' invalidations with it. Longer spares the loader; shorter is fresher. The default
    /// is one second.
    pub fn outage_lifetime(mut self, lifetime: Duration) -> Self {
        self.outage_lifetime = lifetime;
        self
    }

    /// How many of memory's hottest entries [`close`](super::TieredCache::close) writes to the local
    /// tier, if there is no shared one. The default is 10,000.
    pub fn save_on_close(mut self, entries: usize) -> Self {
        self.save_on_close = entries;
        self
    }
}

impl fmt::Debug for Tiers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tiers")
            .field("schema", &self.schema)
            .field("local", &self.local.is_some())
            .field("shared", &self.shared.is_some())
            .finish_non_exhaustive()
    }
}
