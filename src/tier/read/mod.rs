//! What happens on a miss in memory: the tiers are read, a lease is taken, and a loaded value is
//! written back.

mod fill;
pub(crate) mod loader;
pub(crate) mod read_through;
