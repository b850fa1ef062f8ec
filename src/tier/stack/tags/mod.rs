//! Tags across the tiers. [`format::tag`](crate::tier::format::tag) says how they are stored.

pub(crate) mod tokens;
