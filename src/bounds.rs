//! What keys, values and hashers must be, under one name each.

use equivalent::Equivalent;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

pub(crate) trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Send + Sync + 'static> Key for T {}

pub(crate) trait Value: Clone + Send + Sync + 'static {}
impl<T: Clone + Send + Sync + 'static> Value for T {}

pub(crate) trait Hashing: BuildHasher + Send + Sync + 'static {}
impl<T: BuildHasher + Send + Sync + 'static> Hashing for T {}

/// A key in the form in which a caller asks for it, of which a key can be made to load it.
pub(crate) trait Query<K>: Hash + Equivalent<K> {
    fn to_key(&self) -> K;
}

impl<K: Borrow<Q>, Q: Hash + Eq + ToOwned<Owned = K> + ?Sized> Query<K> for Q {
    #[inline]
    fn to_key(&self) -> K {
        self.to_owned()
    }
}
