//! A caching reverse proxy.
//!
//! ```sh
//! cargo run --release --features http --example proxy -- \
//!     --listen 127.0.0.1:8080 --upstream http://127.0.0.1:3000
//! ```
//!
//! With the features `disk` and `redis` it also takes `--disk DIR` and `--redis URL`.

mod server;

use clap::Parser;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    server::run(server::Args::parse()).await
}
