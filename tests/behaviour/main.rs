//! What the cache does in the hard cases, seen through its public API.

mod callbacks;
mod expiry;
mod failures;
mod iteration;
mod lifecycle;
mod loads;
mod memory;
mod mixed_times;
mod per_entry_expiry;
mod races;
mod recursion;
mod refresh;
mod refresh_on_request;
mod runtimes;
mod settings;
mod shrinking;
mod size;
mod size_curve;
mod statistics;
mod support;
mod surface;
mod table;
mod weight;
