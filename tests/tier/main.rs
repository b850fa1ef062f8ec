//! The tiered cache. Tests that need `redis-server` are ignored by default: `.ci/steps/tier.sh` runs them.

#![cfg(all(feature = "disk", feature = "redis"))]

mod cluster;
mod crash;
mod damage;
mod disk;
mod fleet;
mod formats;
mod loading;
mod ordering;
mod outage;
mod resurrection;
mod server;
mod support;
