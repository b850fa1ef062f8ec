//! Statistics, pushed to the `metrics` crate's recorder after each round of maintenance.
//!
//! A recorder's counter is one cache line for all threads, so a hit never touches it. Caches that
//! share a name add up, so one that is built again under its name carries the series on.

use crate::removal::RemovalCause;
use crate::size_curve::estimate::{SCALES, SizeEstimate};
use crate::stats::{Counter, Stats};
use crate::store::{Publisher, Store};
use crate::table::Totals;
use crate::table::claims::Channel;
use crate::trace::contain;
use metrics::{SharedString, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Each metric's name, its statistic, how many of that make one, and its description.
#[rustfmt::skip]
const COUNTERS: [(&str, Counter, u64, &str); 9] = [
    ("samovar_hits_total", Counter::Hits, 1, "Lookups that found a value"),
    ("samovar_misses_total", Counter::Misses, 1, "Lookups that found no value"),
    ("samovar_joined_loads_total", Counter::JoinedLoads, 1, "Misses that shared a load"),
    ("samovar_load_successes_total", Counter::LoadSuccesses, 1, "Keys loaded after a miss"),
    ("samovar_load_failures_total", Counter::LoadFailures, 1, "Keys whose load failed"),
    ("samovar_load_time_microseconds_total", Counter::LoadNanos, 1_000, "Time in loads and reloads"),
    ("samovar_refreshes_total", Counter::Refreshes, 1, "Reloads that brought a value"),
    ("samovar_refresh_failures_total", Counter::RefreshFailures, 1, "Reloads that failed"),
    ("samovar_stale_served_total", Counter::StaleServed, 1, "Misses answered with an expired value"),
];
const REMOVALS: &str = "samovar_removals_total";
const ENTRIES: &str = "samovar_entries";
const WEIGHT: &str = "samovar_weight";
const ESTIMATED_LIMIT: &str = "samovar_estimated_limit";
const ESTIMATED_HIT_RATIO: &str = "samovar_estimated_hit_ratio";

/// What the caches of each name hold together, unless that is nothing. Gauges are set from this
/// and not moved by differences, which a recorder that is installed late would miss.
static HELD: Mutex<BTreeMap<Arc<str>, Held>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Default, PartialEq)]
struct Held {
    entries: u64,
    weight: u128,
}

pub(crate) fn publisher<K, V, S, C: Channel>(name: &Arc<str>) -> Publisher<K, V, S, C> {
    let series = Series {
        name: Arc::clone(name),
        published: Mutex::default(),
    };
    Box::new(move |store: &Store<K, V, S, C>| {
        contain(&series.name, "the metrics recorder panicked", || {
            series.publish(|| (store.stats(), store.totals()));
            series.set_curve(&store.size_curve());
        });
    })
}

/// One cache's part in the series of its name.
struct Series {
    name: Arc<str>,
    published: Mutex<Option<(Stats, Held)>>,
}

impl Series {
    fn publish(&self, snapshot: impl FnOnce() -> (Stats, Totals)) {
        let mut published = self.published.lock();
        let (stats, totals) = snapshot();
        let held = Held {
            entries: totals.count,
            weight: totals.weight,
        };
        let old = published.replace((stats.clone(), held));
        let is_first = old.is_none();
        let (old_stats, old_held) = old.unwrap_or_default();
        self.exchange(old_held, held);
        drop(published);

        if is_first {
            describe();
        }
        self.raise_counters(&old_stats, &stats);
        self.set_gauges();
    }

    fn exchange(&self, old: Held, new: Held) {
        let mut names = HELD.lock();
        let sum = names.entry(Arc::clone(&self.name)).or_default();
        sum.entries = sum.entries - old.entries + new.entries;
        sum.weight = sum.weight - old.weight + new.weight;
        if *sum == Held::default() {
            names.remove(&self.name);
        }
    }

    fn cache_label(&self) -> SharedString {
        Arc::clone(&self.name).into()
    }

    fn raise_counters(&self, old: &Stats, new: &Stats) {
        let growth =
            |counter, unit: u64| (new.get(counter) / unit).saturating_sub(old.get(counter) / unit);
        for (metric, counter, unit, _) in COUNTERS {
            counter!(metric, "cache" => self.cache_label()).increment(growth(counter, unit));
        }
        for cause in RemovalCause::ALL {
            counter!(REMOVALS, "cache" => self.cache_label(), "cause" => cause.label())
                .increment(growth(Counter::Removals(cause), 1));
        }
    }

    /// Labelled by scale and not by limit, so that a new limit leaves no stale series behind.
    fn set_curve(&self, curve: &[SizeEstimate]) {
        for (estimate, scale) in curve.iter().zip(SCALES) {
            let labels = [("cache", self.cache_label()), ("scale", scale.into())];
            gauge!(ESTIMATED_LIMIT, &labels).set(estimate.limit() as f64);
            gauge!(ESTIMATED_HIT_RATIO, &labels).set(estimate.hit_ratio());
        }
    }

    /// The recorder is called under no lock, so a second look makes up for a race between rounds.
    fn set_gauges(&self) {
        let current = || HELD.lock().get(&self.name).copied().unwrap_or_default();
        loop {
            let held = current();
            gauge!(ENTRIES, "cache" => self.cache_label()).set(held.entries as f64);
            gauge!(WEIGHT, "cache" => self.cache_label()).set(held.weight as f64);
            if held == current() {
                return;
            }
        }
    }
}

impl Drop for Series {
    /// A round that raced with the cache's closing may have left something in the sum.
    fn drop(&mut self) {
        if let Some((_, held)) = self.published.get_mut().take() {
            self.exchange(held, Held::default());
        }
    }
}

fn describe() {
    for (metric, .., description) in COUNTERS {
        describe_counter!(metric, description);
    }
    describe_counter!(REMOVALS, "Values that left the cache, by cause");
    describe_gauge!(ENTRIES, "Entries held");
    describe_gauge!(WEIGHT, "Total weight of the entries held");
    describe_gauge!(ESTIMATED_LIMIT, "The limit, times the scale");
    describe_gauge!(ESTIMATED_HIT_RATIO, "The hit ratio under that limit");
}
