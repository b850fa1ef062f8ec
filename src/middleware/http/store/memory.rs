//! The weight, the lifetime and the tags of a resource in memory.

use super::resource::{Bounds, Resource};
use crate::builder::CacheBuilder;
use crate::middleware::http::clock::now;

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
    let Bounds {
        stale, tag_fields, ..
    } = bounds;
    let builder = CacheBuilder::new()
        .max_weight(max_bytes)
        .weigher(move |key: &K, resource: &Resource| {
            (PER_ENTRY + key_size(key)) as u64 + resource.weight()
        })
        .expire_on_create(move |_: &K, resource: &Resource| resource.time_to_keep(now(), &stale));
    if tag_fields.names().is_empty() {
        return builder;
    }
    builder.tags(move |_: &K, resource: &Resource| resource.tags(&tag_fields))
}
