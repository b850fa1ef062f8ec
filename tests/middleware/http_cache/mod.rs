//! `HttpCache`. Most tests play the origin by hand on a paused clock; the rest use sockets.

mod audience;
mod bodies;
mod collapsing;
mod crowds;
mod invalidation;
mod proxy;
mod reuse;
mod rig;
mod routers;
mod safety;
mod sizing;
mod slow;
mod sockets;
mod stale;
mod tags;
mod targeted;
#[cfg(any(feature = "disk", feature = "redis"))]
mod tiers;
