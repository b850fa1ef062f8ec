//! What a read-modify-write does to its entry.

/// What a [`compute`](crate::AsyncCache::compute), which has an example, does to its entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<V> {
    /// Store this value.
    Put(V),
    /// Remove the entry.
    Remove,
    /// Leave the entry, or its absence, as it is.
    Keep,
}
