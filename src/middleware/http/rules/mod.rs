//! The rules of a shared HTTP cache, as pure functions: no I/O, no locks, and time as an argument.
//!
//! Section numbers refer to RFC 9111 unless another RFC is named.

pub(super) mod answer;
pub(super) mod cache_status;
pub(super) mod directives;
pub(super) mod fields;
pub(super) mod freshness;
pub(super) mod head;
pub(super) mod ignored;
mod nesting;
pub(super) mod range;
pub(super) mod reuse;
mod spelling;
pub(super) mod stale;
pub(super) mod supersede;
pub(super) mod syntax;
pub(super) mod tags;
pub(super) mod target;
pub(super) mod targeted;
pub(super) mod validation;
pub(super) mod vary;

#[cfg(test)]
mod properties;
#[cfg(test)]
pub(super) mod testing;

/// A wall-clock time, counted from the Unix epoch, so that it keeps its meaning in another process.
pub(super) type Timestamp = std::time::Duration;
