//! Pools, limits in bytes and weak values, through the public interface.

mod bounds;
#[cfg(feature = "byte-size")]
mod bytes;
mod callbacks;
mod members;
mod races;
mod support;
mod weak;
mod yielding;
