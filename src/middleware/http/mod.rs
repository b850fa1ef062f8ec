//! A shared HTTP cache, to RFC 9111 and RFC 5861, for axum routers and hyper clients and servers.
//!
//! Start at [`HttpCache`]. **Put authentication outside this layer:** a stored response is served
//! without calling anything inside it.

// A request passes through `service`, which answers a fresh hit at once. Otherwise `lookup` waits
// for a request in flight or takes a ticket from `flights`, `fetch` asks the origin, and `fill`
// collects the body and commits it to `store`. Every decision is made in `rules`.

mod background;
mod body;
mod builder;
mod cache;
mod change;
mod clock;
#[cfg(any(feature = "disk", feature = "redis"))]
mod encoding;
mod fetch;
mod fill;
mod flights;
#[cfg(all(fuzzing, any(feature = "disk", feature = "redis")))]
#[doc(hidden)]
pub mod fuzz;
mod lookup;
mod origin;
mod resource;
mod rules;
mod service;
mod shared;
mod stats;
mod store;
#[cfg(any(feature = "disk", feature = "redis"))]
mod tiered;
mod uncacheable;
mod variant;

pub use body::{BodyError, CacheBody};
pub use builder::HttpCacheBuilder;
pub use cache::{HttpCache, PurgeError};
pub use service::{HttpCacheFuture, HttpCacheService};
pub use stats::HttpStats;

use clock::now;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
