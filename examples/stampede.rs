//! A thousand callers share one load, and a stale value is refreshed with nobody waiting.
//!
//! Run with `cargo run --example stampede`.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use samovar::CacheBuilder;
use tokio::task::JoinSet;
use tokio::time::sleep;

static QUERIES: AtomicU32 = AtomicU32::new(0);

/// A slow backend whose answer changes every time.
async fn query_price(item: String) -> Result<String, Infallible> {
    let version = QUERIES.fetch_add(1, Ordering::Relaxed) + 1;
    sleep(Duration::from_millis(100)).await;
    Ok(format!("price of {item}, version {version}"))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let prices = CacheBuilder::new()
        .max_entries(10_000)
        .refresh_after_write(Duration::from_secs(1))
        .build_loading(query_price)?;

    let mut callers = JoinSet::new();
    for _ in 0..1000 {
        let prices = prices.clone();
        callers.spawn(async move { prices.get("tea").await });
    }
    let answers: Vec<String> = callers
        .join_all()
        .await
        .into_iter()
        .collect::<Result<_, _>>()?;
    let queries = QUERIES.load(Ordering::Relaxed);
    println!(
        "{} callers missed at once; backend queries: {queries}",
        answers.len()
    );

    // The first read of a stale value returns it, and starts one reload in the background.
    sleep(Duration::from_millis(1100)).await;
    let stale = prices.get("tea").await?;
    println!("stale, served at once: {stale}");

    while prices.get("tea").await? == stale {
        sleep(Duration::from_millis(10)).await;
    }
    println!("refreshed meanwhile:   {}", prices.get("tea").await?);
    Ok(())
}
