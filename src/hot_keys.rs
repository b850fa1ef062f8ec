//! The most requested keys, estimated from a sample of requests.
//!
//! Counts decay exponentially, and the table keeps its leaders as in Misra and Gries, "Finding
//! Repeated Elements" (1982): when it is full, the lower half goes, and everyone else gives up
//! as much. That reduction is remembered, so a key's count is exact since it joined the table.

use crate::bounds::Key;
use crate::clock::Nanos;
use crate::sync::Mutex;
use foldhash::HashMap;

/// One request in this many is counted.
const SAMPLING: u32 = 16;

/// The table follows this many keys for each one reported, and never fewer than the minimum.
const CANDIDATES_PER_KEY: usize = 16;
const MIN_CANDIDATES: usize = 256;

/// A request counts for 1/e after this many seconds.
const MEMORY_SECONDS: f64 = 10.0;

/// A frequently requested key, from [`hot_keys`](crate::AsyncCache::hot_keys).
///
/// ```
/// let cache = samovar::CacheBuilder::new().track_hot_keys(3).build()?;
/// cache.insert("tea", 1);
/// for _ in 0..10_000 {
///     cache.get_if_present("tea");
/// }
/// let top = cache.hot_keys();
/// assert_eq!(top[0].key(), &"tea");
/// assert!(top[0].requests_per_second() > 0.0);
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[derive(Clone, Debug)]
pub struct HotKey<K> {
    key: K,
    rate: f64,
}

impl<K> HotKey<K> {
    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The estimated rate of requests, weighted towards the last ten seconds.
    pub fn requests_per_second(&self) -> f64 {
        self.rate
    }
}

pub(crate) struct HotKeys<K> {
    reported: usize,
    started: Nanos,
    table: Mutex<Table<K>>,
}

struct Table<K> {
    tallies: HashMap<K, Tally>,
    /// The moment to which the tallies have been decayed.
    decayed: Nanos,
}

#[derive(Default)]
struct Tally {
    seen: f64,
    /// What is left of `seen` after the reductions; decides who stays.
    lead: f64,
}

fn seconds_between(earlier: Nanos, later: Nanos) -> f64 {
    later.saturating_sub(earlier) as f64 / 1e9
}

impl<K: Key> HotKeys<K> {
    pub(crate) fn new(reported: usize, now: Nanos) -> Self {
        let table = Table {
            tallies: HashMap::default(),
            decayed: now,
        };
        Self {
            reported,
            started: now,
            table: Mutex::new(table),
        }
    }

    pub(crate) fn samples(&self) -> bool {
        fastrand::u32(..SAMPLING) == 0
    }

    pub(crate) fn record(&self, key: K, now: Nanos) {
        let mut table = self.table.lock();
        if seconds_between(table.decayed, now) > MEMORY_SECONDS / 100.0 {
            table.decay(now);
        }
        if let Some(tally) = table.tallies.get_mut(&key) {
            tally.seen += 1.0;
            tally.lead += 1.0;
            return;
        }
        let candidates = self
            .reported
            .saturating_mul(CANDIDATES_PER_KEY)
            .max(MIN_CANDIDATES);
        let losers = (table.tallies.len() >= candidates).then(|| table.drop_lower_half());
        table.tallies.insert(
            key,
            Tally {
                seen: 1.0,
                lead: 1.0,
            },
        );
        drop(table);
        drop(losers);
    }

    pub(crate) fn top(&self, now: Nanos) -> Vec<HotKey<K>> {
        // A young cache has not yet filled its memory; a millisecond keeps the rate finite.
        let age = seconds_between(self.started, now).max(1e-3);
        let window = MEMORY_SECONDS * (1.0 - (-age / MEMORY_SECONDS).exp());
        let mut table = self.table.lock();
        table.decay(now);
        // Less than half a sample is left of keys that nobody has asked for lately.
        let mut leaders: Vec<_> = table
            .tallies
            .iter()
            .filter(|(_, tally)| tally.seen > 0.5)
            .collect();
        leaders.sort_by(|(_, a), (_, b)| b.seen.total_cmp(&a.seen));
        let report = |(key, tally): (&K, &Tally)| HotKey {
            key: key.clone(),
            rate: tally.seen * f64::from(SAMPLING) / window,
        };
        leaders
            .into_iter()
            .take(self.reported)
            .map(report)
            .collect()
    }
}

impl<K: Key> Table<K> {
    fn decay(&mut self, now: Nanos) {
        let factor = (-seconds_between(self.decayed, now) / MEMORY_SECONDS).exp();
        self.decayed = self.decayed.max(now);
        for tally in self.tallies.values_mut() {
            tally.seen *= factor;
            tally.lead *= factor;
        }
    }

    /// Returns the keys, to be dropped under no lock.
    fn drop_lower_half(&mut self) -> Vec<(K, Tally)> {
        let mut leads: Vec<_> = self.tallies.values().map(|tally| tally.lead).collect();
        let middle = leads.len() / 2;
        let median = *leads.select_nth_unstable_by(middle, f64::total_cmp).1;
        let loses = |_: &K, tally: &mut Tally| {
            tally.lead -= median;
            tally.lead <= 0.0
        };
        self.tallies.extract_if(loses).collect()
    }
}
