//! An async-first loading cache for tokio services.

#[cfg(feature = "tower")]
pub mod middleware;
mod policy;
#[cfg(any(feature = "disk", feature = "redis"))]
pub mod tier;
