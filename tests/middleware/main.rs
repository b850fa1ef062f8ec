//! The tower layers, and the proxy example.
#![cfg(feature = "tower")]

mod any_service;
#[cfg(feature = "http")]
mod http_cache;
mod transparent;

use std::time::Duration;

/// On a paused clock, returns once every other task is waiting.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

async fn advance(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}
