//! Lookups by a form of the key that `Borrow` cannot give.
//!
//! They are methods of their own because `Equivalent` in place of `Borrow` would change what the
//! compiler infers for existing calls, such as one that passes `&&u64`.

use super::{AsyncCache, AsyncLoadingCache};
use crate::bounds::Query;
use crate::error::LoadError;
use equivalent::Equivalent;
use std::hash::{BuildHasher, Hash};

/// Makes its key through `From`, where a plain query does through `ToOwned`.
#[derive(Hash)]
struct ByFrom<'a, Q: ?Sized>(&'a Q);

impl<K, Q: Equivalent<K> + ?Sized> Equivalent<K> for ByFrom<'_, Q> {
    #[inline]
    fn equivalent(&self, key: &K) -> bool {
        self.0.equivalent(key)
    }
}

impl<'a, K: From<&'a Q>, Q: Hash + Equivalent<K> + ?Sized> Query<K> for ByFrom<'a, Q> {
    fn to_key(&self) -> K {
        K::from(self.0)
    }
}

/// # Other forms of a key
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`get_if_present`](Self::get_if_present), by anything that is [`Equivalent`] to a key and
    /// hashes alike. [`Pair`](crate::Pair) has an example.
    #[inline]
    pub fn get_if_present_by<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.lookup(self.store().hash(key), key)
    }

    /// As [`get_or_load`](Self::get_or_load), with a key as in [`AsyncLoadingCache::get_by`].
    pub async fn get_or_load_by<'a, Q, F, Fut, E>(
        &self,
        key: &'a Q,
        load: F,
    ) -> Result<V, LoadError<E>>
    where
        K: From<&'a Q>,
        Q: Hash + Equivalent<K> + ?Sized,
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        self.query_or_load(&ByFrom(key), load).await
    }
}

impl<K, V, E, S> AsyncLoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`get`](Self::get), by anything that is [`Equivalent`] to a key and hashes alike, such as
    /// a `str` for an `Arc<str>`, or a [`Pair`](crate::Pair). Only a miss makes a key of it.
    ///
    /// ```
    /// use samovar::{CacheBuilder, Pair};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let paths = CacheBuilder::new().build_loading(|(tenant, id): (String, u32)| async move {
    ///     Ok::<_, std::io::Error>(format!("/{tenant}/{id}"))
    /// })?;
    /// assert_eq!(paths.get_by(&Pair("acme", &7)).await?, "/acme/7");
    /// # Ok(()) }
    /// ```
    pub async fn get_by<'a, Q>(&self, key: &'a Q) -> Result<V, LoadError<E>>
    where
        K: From<&'a Q>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.query(&ByFrom(key)).await
    }
}
