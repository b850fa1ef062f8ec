//! A small shop on axum and SQLite, with a loading cache, the HTTP layer and Prometheus metrics.
//!
//! ```sh
//! cargo run --release --features http,metrics --example service
//! cargo run --release --features http,metrics --example service -- --listen 127.0.0.1:3000
//! ```

mod app;
mod db;
mod load;

use std::net::SocketAddr;

use anyhow::Context;
use clap::Parser;
use metrics_exporter_prometheus::PrometheusBuilder;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use tokio::net::TcpListener;

use crate::db::{CATEGORIES, Db, PRODUCTS};

/// A small shop. With no arguments it measures itself over loopback, with and without its caches.
#[derive(Parser)]
struct Args {
    /// Serves /products/ID, /categories/ID, POST /products/ID/reviews?stars=N and /metrics here instead.
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// How many requests each measurement sends.
    #[arg(long, default_value_t = 40_000, conflicts_with = "listen", value_parser = clap::value_parser!(u32).range(1..))]
    requests: u32,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let prometheus = PrometheusBuilder::new().install_recorder()?;
    let db = Db::create()?;
    let cached = app::with_cache(db.clone(), prometheus)?;

    if let Some(address) = args.listen {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
        println!("listening on http://{}", listener.local_addr()?);
        return Ok(axum::serve(listener, cached).await?);
    }

    let requests = traffic(args.requests)?;
    println!(
        "{} requests over {} connections, 1% of them writes\n",
        requests.len(),
        load::CONNECTIONS
    );
    println!(
        "{:<14}{:>12}{:>10}{:>10}",
        "", "requests/s", "p99 ms", "queries"
    );
    let measure = async |label: &str, app, db: &Db| {
        let load::Measurement { per_second, p99 } =
            load::drive(load::serve(app).await?, &requests).await?;
        println!(
            "{label:<14}{per_second:>12.0}{:>10.2}{:>10}",
            p99.as_secs_f64() * 1e3,
            db.queries()
        );
        anyhow::Ok((per_second, db.queries()))
    };
    let plain_db = Db::create()?;
    let (slow, all_queries) = measure(
        "without cache",
        app::without_cache(plain_db.clone()),
        &plain_db,
    )
    .await?;
    let (fast, queries) = measure("with cache", cached, &db).await?;
    let saved = all_queries.saturating_sub(queries);
    let share = 100.0 * saved as f64 / all_queries as f64;
    println!(
        "\n{:.1} x the throughput; {saved} queries saved ({share:.1}%)",
        fast / slow
    );
    Ok(())
}

/// The same requests on every run, with a few products and categories far more popular than the rest.
fn traffic(count: u32) -> anyhow::Result<Vec<String>> {
    let mut random = StdRng::seed_from_u64(1);
    let (products, categories) = (
        Zipf::new(f64::from(PRODUCTS), 1.0)?,
        Zipf::new(f64::from(CATEGORIES), 1.0)?,
    );
    let request = |_| {
        let product = random.sample(products) as u32 - 1;
        match random.random_range(0..100) {
            0 => load::request("POST", &format!("/products/{product}/reviews?stars=5")),
            1..40 => load::request(
                "GET",
                &format!("/categories/{}", random.sample(categories) as u32 - 1),
            ),
            _ => load::request("GET", &format!("/products/{product}")),
        }
    };
    Ok((0..count).map(request).collect())
}
