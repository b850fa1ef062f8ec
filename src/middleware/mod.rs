//! Tower layers that cache the responses of a service.
//!
//! [`CacheLayer`] caches any service by a key that you derive from the request. With the feature
//! `http`, the module of that name has a shared HTTP cache that follows the responses' own headers.

#[cfg(feature = "http")]
pub mod http;
mod keyed;
mod layer;
mod service;
mod transparent;
mod upstream;

pub use layer::CacheLayer;
pub use service::{CacheFuture, CacheService};
pub use transparent::{TransparentFuture, TransparentLayer, TransparentService};
