//! Keeps a configuration value fresh, and keeps serving it while its source is broken.
//!
//! Run with `cargo run --example config`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use samovar::{AsyncLoadingCache, CacheBuilder};
use serde::Deserialize;
use tokio::time::sleep;

#[derive(Clone, Deserialize)]
struct Config {
    rate_limit: u32,
}

type Configs = AsyncLoadingCache<PathBuf, Config, anyhow::Error>;

async fn read_config(path: PathBuf) -> Result<Config> {
    let text = tokio::fs::read_to_string(&path).await;
    Ok(toml::from_str(&text.with_context(|| {
        format!("cannot read {}", path.display())
    })?)?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("service.toml");
    std::fs::write(&path, "rate_limit = 100")?;

    let configs: Configs = CacheBuilder::new()
        .refresh_after_write(Duration::from_millis(200))
        // A failed reload leaves the old value in place, but never for longer than this.
        .expire_after_write(Duration::from_secs(3600))
        .refresh_ahead()
        .record_stats()
        .build_loading(read_config)?;
    println!(
        "at start: rate_limit = {}",
        configs.get(&path).await?.rate_limit
    );
    // From here on the cache reloads the file by itself, whether or not anyone reads the value.
    configs.keep_fresh(&path, true);

    std::fs::write(&path, "rate_limit = lots")?;
    wait_until(|| configs.stats().refresh_failures() >= 2).await;
    let entry = configs.get_entry(&path).await?;
    println!(
        "source broken: rate_limit = {}, stale: {}, {:.1?} old, {} reloads failed",
        entry.value().rate_limit,
        entry.is_stale(),
        entry.age(),
        configs.stats().refresh_failures(),
    );

    std::fs::write(&path, "rate_limit = 250")?;
    // Iteration does not count as a read, so the reload that ends this wait is the cache's own.
    wait_until(|| configs.iter().any(|(_, config)| config.rate_limit != 100)).await;
    println!(
        "source mended: rate_limit = {}",
        configs.get(&path).await?.rate_limit
    );
    Ok(())
}

async fn wait_until(done: impl Fn() -> bool) {
    while !done() {
        sleep(Duration::from_millis(20)).await;
    }
}
