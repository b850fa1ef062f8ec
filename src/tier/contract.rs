//! The trait that a tier implements.

use async_trait::async_trait;

use super::{
    error::TierError,
    format::{record::Record, version::Version},
    watcher::Watcher,
};

/// A store of [`Record`]s behind the memory cache.
///
/// Four methods make a tier. The cache does the encoding, checks deadlines and checksums, and never
/// has two changes to one key under way at once. A tier may forget any record at any time, but must
/// never return one that has been replaced, removed or cleared. It should give up on a call that
/// takes too long, since the cache sets no time limit of its own.
///
/// A tier that several processes share also overrides [`claim`](Self::claim), [`fill`](Self::fill)
/// and [`release`](Self::release), so that one of them loads for all, and [`watch`](Self::watch) and
/// [`catch_up`](Self::catch_up), so that each hears of the others' writes. Without them, a slow load in
/// one process can overwrite another's invalidation. A method that a later release adds will have a
/// default.
///
/// ```
/// use std::{collections::HashMap, sync::Mutex};
/// use samovar::tier::{Record, Tier, TierError, Tiers};
///
/// #[derive(Default)]
/// struct Map(Mutex<HashMap<Vec<u8>, Record>>);
///
/// #[samovar::async_trait]
/// impl Tier for Map {
///     async fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
///         Ok(self.0.lock().unwrap().get(key).cloned())
///     }
///     async fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
///         self.0.lock().unwrap().insert(key.to_vec(), record);
///         Ok(())
///     }
///     async fn remove(&self, key: &[u8]) -> Result<(), TierError> {
///         self.0.lock().unwrap().remove(key);
///         Ok(())
///     }
///     async fn clear(&self) -> Result<(), TierError> {
///         self.0.lock().unwrap().clear();
///         Ok(())
///     }
/// }
///
/// let tiers = Tiers::new("user-v1").local(Map::default());
/// ```
#[async_trait]
pub trait Tier: Send + Sync + 'static {
    /// Returns the key's record.
    async fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError>;

    /// Stores a record. A shared tier also voids the key's fence and tells the other processes.
    async fn put(&self, key: &[u8], record: Record) -> Result<(), TierError>;

    /// Removes a record. A shared tier also voids the key's fence and tells the other processes.
    async fn remove(&self, key: &[u8]) -> Result<(), TierError>;

    /// Does what [`remove`](Self::remove) does, for every key.
    async fn clear(&self) -> Result<(), TierError>;

    /// Asks, without waiting, for the right to load a key. `holder` is a random number that names
    /// this attempt. A record whose version is `outdated` counts as absent.
    ///
    /// The default grants every claim.
    async fn claim(
        &self,
        key: &[u8],
        holder: u64,
        outdated: Option<Version>,
    ) -> Result<Claim, TierError> {
        let _ = key;
        Ok(Claim::Granted {
            fence: holder,
            has_record: outdated.is_some(),
        })
    }

    /// Stores a loaded record and ends the lease, if the key still has the `fence` that
    /// [`claim`](Self::claim) gave. Returns whether it did. With `announce`, it also tells the
    /// other processes.
    ///
    /// The default calls [`put`](Self::put).
    async fn fill(
        &self,
        key: &[u8],
        fence: u64,
        record: Record,
        announce: bool,
    ) -> Result<bool, TierError> {
        let _ = (fence, announce);
        self.put(key, record).await.map(|()| true)
    }

    /// Ends the key's lease without a value, if `holder` has it.
    async fn release(&self, key: &[u8], holder: u64) -> Result<(), TierError> {
        let _ = (key, holder);
        Ok(())
    }

    /// Called once on the shared tier, when the cache is built. The cache takes the tier to be
    /// unreachable until [`Watcher::connected`] is called, which is all that the default does.
    fn watch(&self, watcher: Watcher) {
        watcher.connected();
    }

    /// Returns once the [`Watcher`] has been told of every change made before the call. A loaded value
    /// that has tags waits for this, so that it is not stored over an invalidation of one of them.
    ///
    /// The default returns at once, which is right if the watcher is told before a change returns.
    async fn catch_up(&self) -> Result<(), TierError> {
        Ok(())
    }

    /// Finishes pending work and frees what the tier holds.
    async fn close(&self) -> Result<(), TierError> {
        Ok(())
    }
}

/// The answer to [`Tier::claim`].
///
/// ```
/// use samovar::tier::{Claim, Record, Version};
///
/// /// What a shared tier keeps for a key. It decides a claim in one atomic step.
/// #[derive(Default)]
/// struct Slot {
///     record: Option<Record>,
///     fence: Option<u64>,
///     /// Cleared when the lease runs out.
///     holder: Option<u64>,
/// }
///
/// fn claim(slot: &mut Slot, holder: u64, outdated: Option<Version>) -> Claim {
///     match (&slot.record, slot.holder) {
///         (Some(record), _) if outdated != Some(record.version()) => Claim::Found(record.clone()),
///         (_, Some(holder)) => Claim::Busy { holder },
///         (record, None) => {
///             slot.holder = Some(holder);
///             let fence = *slot.fence.get_or_insert(holder);
///             Claim::Granted { fence, has_record: record.is_some() }
///         }
///     }
/// }
///
/// let mut slot = Slot::default();
/// assert!(matches!(claim(&mut slot, 1, None), Claim::Granted { fence: 1, .. }));
/// assert!(matches!(claim(&mut slot, 2, None), Claim::Busy { holder: 1 }));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Claim {
    /// There is no need to load.
    Found(Record),
    /// The caller has the lease, for a time that the tier sets.
    Granted {
        /// Stays with the key until it is next written, filled or removed.
        fence: u64,
        /// Whether the key still has the `outdated` record. If not, the cache builds nothing on it.
        has_record: bool,
    },
    /// Someone else has the lease. The cache asks again shortly.
    Busy {
        /// Who has it.
        holder: u64,
    },
}
