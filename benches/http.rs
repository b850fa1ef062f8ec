//! A cached response beside the same axum route answering from a constant, over loopback.
//!
//! ```sh
//! cargo bench --features http --bench http
//! ```

#[path = "../examples/service/load.rs"]
mod load;

use anyhow::ensure;
use axum::Router;
use axum::routing::get;
use samovar::middleware::http::HttpCache;
use tokio::runtime::Builder;

const ROUNDS: usize = 61;
const REQUESTS: usize = 10_000;

static BODY: [u8; 16 << 10] = [b'x'; 16 << 10];

fn main() -> anyhow::Result<()> {
    // One thread each, so that on two cores the client does not take the server's time.
    let servers = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let client = Builder::new_current_thread().enable_all().build()?;
    let requests = vec![load::request("GET", "/page"); REQUESTS];

    println!(
        "median of {ROUNDS} alternating rounds of {REQUESTS} requests over {} connections",
        load::CONNECTIONS
    );
    println!(
        "{:>8}{:>14}{:>12}{:>8}{:>16}{:>10}",
        "body", "constant/s", "cached/s", "ratio", "quartiles", "p99 ms"
    );
    for size in [16, 1 << 10, BODY.len()] {
        let route = Router::new().route(
            "/page",
            get(async move || ([("cache-control", "max-age=3600")], &BODY[..size])),
        );
        let cache = HttpCache::builder().build()?;
        let constant = servers.block_on(load::serve(route.clone()))?;
        let cached = servers.block_on(load::serve(route.layer(cache.clone())))?;

        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let measure = |server| client.block_on(load::drive(server, &requests));
            rounds.push((measure(constant)?, measure(cached)?));
        }
        ensure!(
            cache.stats().misses() == 1,
            "the route was not cached: {:?}",
            cache.stats()
        );

        let quartile = |nth: usize, of: fn(&(load::Measurement, load::Measurement)) -> f64| {
            let mut values: Vec<f64> = rounds.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values[nth * ROUNDS / 4]
        };
        let ratio = |nth| {
            quartile(nth, |(constant, cached)| {
                cached.per_second / constant.per_second
            })
        };
        println!(
            "{size:>8}{:>14.0}{:>12.0}{:>8.2}{:>16}{:>10.2}",
            quartile(2, |round| round.0.per_second),
            quartile(2, |round| round.1.per_second),
            ratio(2),
            format!("{:.2} to {:.2}", ratio(1), ratio(3)),
            quartile(2, |round| round.1.p99.as_secs_f64() * 1e3),
        );
    }
    Ok(())
}
