//! Keeps a configuration value fresh, and keeps serving it while its source is broken.
//!
//! Run with `cargo run --example config`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use samovar::CacheBuilder;
use serde::Deserialize;
use tokio::time::sleep;

#[derive(Clone, Deserialize)]
struct Config {
    rate_limit: u32,
}

async fn read_config(path: PathBuf) -> Result<Config> {
    let text = tokio::fs::read_to_string(&path).await;
    let text = text.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(toml::from_str(&text)?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("service.toml");
    std::fs::write(&path, "rate_limit = 100")?;

    let source = path.clone();
    let config = CacheBuilder::new()
        .refresh_after_write(Duration::from_millis(200))
        // A failed reload leaves the old value in place, but never for longer than this.
        .expire_after_write(Duration::from_secs(3600))
        .load_timeout(Duration::from_secs(5))
        .record_stats()
        .build_value(move || read_config(source.clone()))?;
    println!("at start: rate_limit = {}", config.get().await?.rate_limit);

    std::fs::write(&path, "rate_limit = lots")?;
    while config.stats().refresh_failures() < 2 {
        sleep(Duration::from_millis(20)).await;
    }
    let old = config.get_if_present().context("it has expired")?;
    let failures = config.stats().refresh_failures();
    println!(
        "source broken: rate_limit = {}, {failures} reloads failed",
        old.rate_limit
    );

    // Nobody reads the value now: the reload that ends this wait is the cache's own.
    let mut changes = config.subscribe();
    std::fs::write(&path, "rate_limit = 250")?;
    changes.changed().await?;
    let new = changes.borrow().clone().context("it has expired")?;
    println!("source mended: rate_limit = {}", new.rate_limit);
    Ok(())
}
