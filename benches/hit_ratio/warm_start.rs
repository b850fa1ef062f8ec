//! The hit ratio just after a restart in the middle of a trace.

use std::convert::Infallible;

use samovar::{AsyncCache, CacheBuilder};

/// The percentage of hits after the restart: starting empty, starting from a snapshot, and with no
/// restart. It is taken over twice as many requests as the cache has entries, or all that are left.
pub(crate) fn hit_ratios(keys: &[u64], size: u64) -> [f64; 3] {
    let (before, after) = keys.split_at(keys.len() / 2);
    let after = &after[..after.len().min(2 * size as usize)];
    let new_cache = || {
        let builder = CacheBuilder::new().max_entries(size);
        builder.build().expect("the settings agree")
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    runtime.expect("a runtime starts").block_on(async {
        let (cold, restored, running) = (new_cache(), new_cache(), new_cache());
        replay(&running, before, size).await;
        restored.restore(running.snapshot());
        [
            replay(&cold, after, size).await,
            replay(&restored, after, size).await,
            replay(&running, after, size).await,
        ]
    })
}

async fn replay(cache: &AsyncCache<u64, ()>, keys: &[u64], size: u64) -> f64 {
    let (settle_every, mut loads) = ((size as usize / 100).clamp(1, 64), 0);
    for keys in keys.chunks(settle_every) {
        for key in keys {
            let load = async || {
                loads += 1;
                Ok::<_, Infallible>(())
            };
            cache
                .get_or_load(key, load)
                .await
                .expect("the loader cannot fail");
        }
        cache.run_pending_tasks().await;
    }
    100.0 - 100.0 * f64::from(loads) / keys.len() as f64
}
