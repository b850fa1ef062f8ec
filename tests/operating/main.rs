//! Looking into a running cache and changing it, through the public API.

#[cfg(feature = "serde")]
mod config;
mod hot_keys;
mod limits;
#[cfg(feature = "metrics")]
mod metrics;
mod removals;
#[cfg(feature = "tracing")]
mod spans;
mod times;

use samovar::CacheBuilder;
use std::time::Duration;

fn builder() -> CacheBuilder<u64, u64> {
    CacheBuilder::new()
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Moves paused time on, running each timer on the way.
async fn pass(seconds: u64) {
    tokio::time::sleep(secs(seconds)).await;
}
