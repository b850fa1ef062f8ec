//! Statistics, pushed to the `metrics` crate's recorder after each round of maintenance.
//!
//! A recorder's counter is one cache line for all threads, so a hit never touches it.

use crate::maintenance::Publisher;
use crate::stats::Counter;
use crate::store::Store;
use crate::sync::Mutex;
use crate::{RemovalCause, Stats};
use metrics::{SharedString, counter, gauge};
use std::sync::Arc;

const COUNTERS: [(&str, Counter); 8] = [
    ("samovar_hits_total", Counter::Hits),
    ("samovar_misses_total", Counter::Misses),
    ("samovar_joined_loads_total", Counter::JoinedLoads),
    ("samovar_load_successes_total", Counter::LoadSuccesses),
    ("samovar_load_failures_total", Counter::LoadFailures),
    ("samovar_refreshes_total", Counter::Refreshes),
    ("samovar_refresh_failures_total", Counter::RefreshFailures),
    ("samovar_stale_served_total", Counter::StaleServed),
];

fn label(cause: RemovalCause) -> &'static str {
    match cause {
        RemovalCause::Explicit => "explicit",
        RemovalCause::Replaced => "replaced",
        RemovalCause::Expired => "expired",
        RemovalCause::Size => "size",
        RemovalCause::Collected => "collected",
    }
}

/// Counters go up by their growth, so that a cache built again under its name carries them on.
pub(crate) fn publisher<K, V, S, C>(name: &Arc<str>) -> Publisher<K, V, S, C> {
    let name = SharedString::from(Arc::clone(name));
    let published = Mutex::new(Stats::default());
    Box::new(move |store: &Store<K, V, S, C>| {
        let (old, new) = {
            let mut published = published.lock();
            let new = store.stats();
            (std::mem::replace(&mut *published, new.clone()), new)
        };
        let growth = |counter: Counter, unit: u64| {
            (new.get(counter) / unit).saturating_sub(old.get(counter) / unit)
        };
        for (metric, counter) in COUNTERS {
            counter!(metric, "cache" => name.clone()).increment(growth(counter, 1));
        }
        counter!("samovar_load_time_microseconds_total", "cache" => name.clone())
            .increment(growth(Counter::LoadNanos, 1_000));
        for cause in RemovalCause::ALL {
            counter!("samovar_removals_total", "cache" => name.clone(), "cause" => label(cause))
                .increment(growth(Counter::Removals(cause), 1));
        }
        let totals = store.totals();
        gauge!("samovar_entries", "cache" => name.clone()).set(totals.count as f64);
        gauge!("samovar_weight", "cache" => name.clone()).set(totals.weight as f64);
    })
}
