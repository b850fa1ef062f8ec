//! `HttpCache`. Most tests play the origin by hand on a paused clock; the rest use sockets.

mod bodies;
mod collapsing;
mod invalidation;
mod proxy;
mod reuse;
mod rig;
mod routers;
mod safety;
mod sockets;
mod stale;
#[cfg(any(feature = "disk", feature = "redis"))]
mod tiers;
