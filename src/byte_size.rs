//! Weights in bytes: what a key and a value own on the heap, and what the cache spends on them.

use crate::builder::{CacheBuilder, Settings};
use crate::callbacks::Callbacks;
use crate::policy::Eviction;
use get_size2::GetSize;

/// Beside the key and the value in their slot: a deadline, the hash, a version, hits and flags.
const SLOT_HEADER: usize = 16;
/// Five bytes a bucket, in an index that churn keeps about half full.
const INDEX: usize = 10;
/// The weight, once in the shard and once in the policy, and the policy's links.
const BOOKKEEPING: usize = 8 + 8 + 8;
/// W-TinyLFU's record, a word of the sketch, and a ghost.
const ADMISSION: usize = 8 + 8 + 4;
/// The times of writing and of expiry, and the links of the timer wheel.
const TIMES: usize = 8 + 8 + 8;
/// A further deadline: for idleness, or for a refresh at a time of its own.
const DEADLINE: usize = 8;
/// A weak value's hold, its count of holders, and its place in the table of those counts.
const WEAK_HOLD: usize = 16 + 16 + 24 + 26;
/// An entry's list of tags, and the place of one tag in the index.
const TAGS: usize = 32 + 8 + 40;
/// Arrays have one spare place in this many: they grow in steps, and a shard keeps some of the
/// room that it has had.
const USED_PER_SPARE: usize = 8;

/// # Limits in bytes
///
/// Keys and values are measured by the [`GetSize`] trait of the `get-size2` crate, version 0.12,
/// which covers the standard library and `Bytes`, and has a derive for your own types. The
/// derive looks for a crate of that name: depend on it, or give this crate the name as below.
impl<K: GetSize, V: GetSize, S> CacheBuilder<K, V, S> {
    /// Keeps the memory of the keys, the values and the cache's own tables within about `bytes`.
    ///
    /// Short for [`max_weight`](Self::max_weight) and [`weigh_bytes`](Self::weigh_bytes), so a
    /// later `max_weight`, such as one from a configuration file, is in bytes too.
    ///
    /// ```
    /// extern crate samovar as get_size2; // in `main.rs` or `lib.rs`
    ///
    /// #[derive(Clone, samovar::GetSize)]
    /// struct Page {
    ///     title: String,
    ///     body: Vec<u8>,
    /// }
    ///
    /// # fn main() -> Result<(), samovar::BuildError> {
    /// let pages = samovar::CacheBuilder::new().max_bytes(64 << 20).build()?;
    /// pages.insert(1, Page { title: "Tea".into(), body: vec![0; 5_000] });
    /// assert!((5_000..5_200).contains(&pages.weighted_size()));
    /// # Ok(()) }
    /// ```
    pub fn max_bytes(self, bytes: u64) -> Self {
        self.max_weight(bytes).weigh_bytes()
    }

    /// Sets the [`weigher`](Self::weigher) to the bytes that an entry takes, for a limit that comes
    /// from elsewhere, such as a [`pool`](Self::pool).
    ///
    /// An `Arc` counts in full for each entry that holds it. The allocator's own rounding and
    /// headers do not count. A cache's tables, about 100 bytes an entry, shrink some ten seconds
    /// after it has lost a third of its entries.
    ///
    /// ```
    /// let pool = samovar::Pool::new(2 << 30);
    /// let names = samovar::CacheBuilder::new().pool(&pool).weigh_bytes().build()?;
    /// names.insert(7_u64, "x".repeat(1_000));
    /// assert!((1_000..1_200).contains(&pool.weighted_size()));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn weigh_bytes(self) -> Self {
        let mut builder = self.weigher(|key, value| {
            (key.get_heap_size() as u64).saturating_add(value.get_heap_size() as u64)
        });
        builder.settings.weighs_bytes = true;
        builder
    }
}

/// Adds the cache's own bytes to a weigher of bytes, now that the settings which cost some are known.
pub(crate) fn add_overhead<K: 'static, V: 'static>(
    mut callbacks: Callbacks<K, V>,
    settings: &Settings,
) -> Callbacks<K, V> {
    if let Some(heap) = callbacks.weigher.take_if(|_| settings.weighs_bytes) {
        let overhead = overhead(&callbacks, settings) as u64;
        callbacks.weigher = Some(Box::new(move |key, value| {
            heap(key, value).saturating_add(overhead)
        }));
    }
    callbacks
}

fn overhead<K, V>(callbacks: &Callbacks<K, V>, settings: &Settings) -> usize {
    let idles = settings.expire_after_access.is_some();
    let refreshes = settings.refresh_after_write.is_some();
    let timed =
        idles || refreshes || settings.expire_after_write.is_some() || callbacks.set_times();
    let own_refresh = callbacks.refresh_on_write.is_some() || refreshes && settings.jitter > 0.0;
    let optional = [
        (settings.eviction == Eviction::WTinyLfu, ADMISSION),
        (timed, TIMES),
        (idles, DEADLINE),
        (own_refresh, DEADLINE),
        (callbacks.weak_hold.is_some(), WEAK_HOLD),
        (callbacks.tags.is_some(), TAGS),
    ];
    let optional = optional.map(|(used, bytes)| if used { bytes } else { 0 });
    let slot = size_of::<(K, V, [u64; SLOT_HEADER / 8])>();
    let arrays = slot + BOOKKEEPING + optional.iter().sum::<usize>();
    INDEX + arrays + arrays / USED_PER_SPARE
}
