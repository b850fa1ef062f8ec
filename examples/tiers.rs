//! A slow source behind memory, a disk and Redis. Run it twice, or in two terminals at once, and
//! the source is asked only once for each key.
//!
//! ```sh
//! cargo run --example tiers --features disk,redis -- --disk target/cache
//! cargo run --example tiers --features disk,redis -- --redis "$REDIS_URL"
//! ```

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use clap::Parser;
use samovar::{
    CacheBuilder,
    tier::{DiskTier, RedisTier, Tiers},
};
use serde::{Deserialize, Serialize};

#[derive(Parser)]
#[command(about = "Reads three users through a tiered cache")]
struct Options {
    /// A folder for the disk tier
    #[arg(long, value_name = "DIR")]
    disk: Option<PathBuf>,
    /// A server for the Redis tier
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// Invalidate this user first, on every instance
    #[arg(long, value_name = "ID")]
    invalidate: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct User {
    name: String,
}

async fn query(id: u64) -> anyhow::Result<User> {
    println!("asking the database for user {id}");
    tokio::time::sleep(Duration::from_secs(1)).await;
    Ok(User {
        name: format!("user {id}"),
    })
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .init();

    let mut tiers = Tiers::new("user-v1");
    if let Some(folder) = options.disk {
        tiers = tiers.local(DiskTier::builder(folder, 100 << 20).open().await?);
    }
    if let Some(url) = options.redis {
        tiers = tiers.shared(RedisTier::builder(url, "example-users").connect().await?);
    }
    let users = CacheBuilder::new()
        .max_entries(10_000)
        .expire_after_write(Duration::from_secs(600))
        .build_tiered_loading(tiers, query)?;

    if let Some(id) = options.invalidate {
        users.invalidate(&id).await?;
    }
    for id in 1..=3 {
        let start = Instant::now();
        let user = users.get_entry(&id).await?;
        let age = user.age().unwrap_or_default();
        println!(
            "{} in {:.1?}, loaded {age:.1?} ago",
            user.value().name,
            start.elapsed()
        );
    }
    let stats = users.tier_stats();
    let (disk, redis) = (stats.local().hits(), stats.shared().hits());
    println!(
        "{disk} from disk, {redis} from Redis, {} from the database",
        stats.loads()
    );
    Ok(users.close().await?)
}
