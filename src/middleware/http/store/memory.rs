//! The weight, the cost, the lifetime and the tags of a resource in memory.

use super::resource::{Bounds, Resource};
use crate::builder::CacheBuilder;
use crate::middleware::http::clock::now;
use crate::policy::MissCost;
use crate::size_curve::Lookups;

/// The settings of the cache in memory.
#[derive(Clone, Copy, Debug)]
pub(in crate::middleware::http) struct Memory {
    pub(in crate::middleware::http) max_bytes: u64,
    pub(in crate::middleware::http) miss_cost: MissCost,
    pub(in crate::middleware::http) estimate_sizes: bool,
}

/// A builder for a cache of resources, whose keys have `key_size` bytes on the heap.
pub(super) fn builder<K>(
    memory: Memory,
    bounds: Bounds,
    key_size: fn(&K) -> usize,
) -> CacheBuilder<K, Resource>
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
{
    const PER_ENTRY: usize = 160;
    let Bounds {
        stale, tag_fields, ..
    } = bounds;
    let mut builder = CacheBuilder::new();
    // One request can look its URL up several times, and counts once.
    builder.settings.size_curve = memory.estimate_sizes.then_some(Lookups::Reported);
    if memory.miss_cost == MissCost::LoadTime {
        let fetch_time = |_: &K, resource: &Resource| resource.fetch_time();
        builder.callbacks.load_time = Some(Box::new(fetch_time));
    }
    let builder = builder
        .max_weight(memory.max_bytes)
        .miss_cost(memory.miss_cost)
        .weigher(move |key: &K, resource: &Resource| {
            (PER_ENTRY + key_size(key)) as u64 + resource.weight()
        })
        .expire_on_create(move |_: &K, resource: &Resource| resource.time_to_keep(now(), &stale));
    if tag_fields.names().is_empty() {
        return builder;
    }
    builder.tags(move |_: &K, resource: &Resource| resource.tags(&tag_fields))
}
