//! Lookups by a form of the key that `Borrow` cannot give.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::{TieredCache, loading::TieredLoadingCache, plain_hit};
use crate::{
    error::LoadError,
    tier::{format::value::Storable, read::loader},
};

/// # Other forms of a key
impl<K, V, S> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`get_if_present`](Self::get_if_present), with a key as in [`TieredLoadingCache::get_by`].
    #[inline]
    pub fn get_if_present_by<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        plain_hit(&self.memory, key)
            .or_else(|| (self.memory.get_if_present_by(key)).map(|stamped| stamped.value))
    }

    /// As [`get_or_load`](Self::get_or_load), with a key as in [`TieredLoadingCache::get_by`].
    ///
    /// # Errors
    ///
    /// As for [`get_or_load`](Self::get_or_load).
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
        if let Some(value) = plain_hit(&self.memory, key) {
            return Ok(value);
        }
        let through_tiers = || Box::pin(loader::load(&self.coordinator.stack, key.into(), load));
        let loaded = self.memory.get_or_load_by(key, through_tiers).await;
        loaded.map(|stamped| stamped.value)
    }
}

impl<K, V, E, S> TieredLoadingCache<K, V, E, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`get`](Self::get), by anything that is [`Equivalent`] to a key and hashes alike. Only a
    /// miss in memory makes a key of it.
    ///
    /// ```
    /// use samovar::{CacheBuilder, Pair, tier::Tiers};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let load = |(tenant, id): (String, u32)| async move { anyhow::Ok(format!("/{tenant}/{id}")) };
    /// let paths = CacheBuilder::new().build_tiered_loading(Tiers::new("v1"), load)?;
    /// let key = Pair("acme", &7);
    /// assert_eq!(paths.get_by(&key).await?, "/acme/7");
    /// assert_eq!(paths.get_if_present_by(&key).unwrap(), "/acme/7");
    /// let other = paths.get_or_load_by(&Pair("acme", &8), || async { anyhow::Ok("/".to_owned()) }).await?;
    /// assert_eq!(paths.lookup(&("acme".to_owned(), 8)).await, Some(other));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get).
    pub async fn get_by<'a, Q>(&self, key: &'a Q) -> Result<V, LoadError<E>>
    where
        K: From<&'a Q>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        match plain_hit(&self.memory, key) {
            Some(value) => Ok(value),
            None => self.memory.get_by(key).await.map(|stamped| stamped.value),
        }
    }
}
