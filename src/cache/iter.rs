//! Walking over a cache's entries.

use super::{AsyncCache, AsyncLoadingCache};
use crate::hasher::DefaultHashBuilder;
use crate::table::Cursor;
use std::fmt;
use std::hash::{BuildHasher, Hash};

/// Clones of a cache's keys and values, from [`AsyncCache::iter`], which has an example.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    cache: &'a AsyncCache<K, V, S>,
    cursor: Cursor,
}

impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Visits the entries in no particular order, without counting as reads.
    ///
    /// An entry that is there throughout comes exactly once, and an expired one never. The
    /// iterator holds no lock between items, so it can be kept across an `.await` or a write.
    ///
    /// ```
    /// let cache = samovar::CacheBuilder::new().build()?;
    /// cache.insert("tea", 2);
    /// cache.insert("jam", 3);
    /// assert_eq!(cache.iter().map(|(_key, price)| price).sum::<u32>(), 5);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V, S> {
        Iter {
            cache: self,
            cursor: Cursor::default(),
        }
    }
}

impl<'a, K, V, S> IntoIterator for &'a AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V, E, S> IntoIterator for &'a AsyncLoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V, S> Iterator for Iter<'_, K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.cache.store().next_entry(&mut self.cursor)
    }
}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
