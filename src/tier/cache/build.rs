//! From a builder and its tiers to a running cache.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use super::{TieredCache, loading::TieredLoadingCache};
use crate::{
    builder::CacheBuilder,
    cache::AsyncCache,
    error::BuildError,
    loader::CacheLoader,
    tier::{
        format::value::Storable,
        read::loader::{FromFn, MemoryLink, ThroughTiers},
        settings::Tiers,
        stack::{
            Stack,
            lifetime::{Lifetimes, Span, Stamped, WallClock},
        },
        watcher::Watcher,
        write::Coordinator,
    },
};

/// The builder for memory, and the tiers to go behind it.
type Parts<K, V, S> = (CacheBuilder<K, Stamped<V>, S>, Arc<Stack<K, V>>);

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`build`](Self::build), with tiers behind memory. See [`TieredCache`] for an example.
    ///
    /// The size limit, the listener and `expire_after_access` concern memory alone. The other
    /// expiry and refresh settings fix an entry's deadlines when it is written, for every tier.
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build); also if the schema tag is too long, if the local tier is a
    /// `RedisTier`, or if `expire_on_update` or `expire_on_read` is set, since a stored deadline
    /// does not move.
    pub fn build_tiered(self, tiers: Tiers) -> Result<TieredCache<K, V, S>, BuildError> {
        let (builder, stack) = self.split(tiers)?;
        Ok(join(builder.build()?, stack))
    }

    /// As [`build_loading`](Self::build_loading), with tiers between memory and the loader. See
    /// [`TieredLoadingCache`] for an example.
    ///
    /// # Errors
    ///
    /// As for [`build_tiered`](Self::build_tiered).
    pub fn build_tiered_loading<F, Fut, E>(
        self,
        tiers: Tiers,
        load: F,
    ) -> Result<TieredLoadingCache<K, V, E, S>, BuildError>
    where
        F: Fn(K) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
        E: Send + Sync + 'static,
    {
        let needs = "build_tiered_with_loader";
        if self.settings.batch.is_some() {
            return Err(BuildError::Missing {
                setting: "batch_loads",
                needs,
            });
        }
        if self.settings.cache_not_found.is_some() {
            return Err(BuildError::Missing {
                setting: "cache_not_found",
                needs,
            });
        }
        self.build_tiered_with_loader(tiers, FromFn(load))
    }

    /// As [`build_with_loader`](Self::build_with_loader), with tiers between memory and the loader.
    ///
    /// ```
    /// use samovar::{CacheBuilder, CacheLoader, async_trait, tier::Tiers};
    ///
    /// struct Squares;
    ///
    /// #[async_trait]
    /// impl CacheLoader<u64, u64> for Squares {
    ///     type Error = std::io::Error;
    ///
    ///     async fn load(&self, n: u64) -> Result<u64, Self::Error> {
    ///         Ok(n * n)
    ///     }
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = CacheBuilder::new().build_tiered_with_loader(Tiers::new("v1"), Squares)?;
    /// assert_eq!(squares.get(&3).await?, 9);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build_tiered`](Self::build_tiered).
    pub fn build_tiered_with_loader<L: CacheLoader<K, V>>(
        self,
        tiers: Tiers,
        loader: L,
    ) -> Result<TieredLoadingCache<K, V, L::Error, S>, BuildError> {
        let (batches, link) = (self.settings.batch.is_some(), MemoryLink::default());
        let loads_in_bulk = crate::loader::has_own_load_all(&loader);
        if batches && !loads_in_bulk {
            return Err(BuildError::Missing {
                setting: "batch_loads",
                needs: "CacheLoader::load_all",
            });
        }
        let (builder, stack) = self.split(tiers)?;
        let memory = builder.build_with_loader(ThroughTiers {
            stack: Arc::clone(&stack),
            loader,
            memory: Arc::clone(&link),
        })?;
        let cache = join(AsyncCache::clone(&memory), stack);
        if batches {
            link.get_or_init(|| Arc::<Coordinator<K, V, S>>::downgrade(&cache.coordinator));
        }
        Ok(TieredLoadingCache {
            cache,
            memory,
            loads_in_bulk,
        })
    }

    /// Moves the time settings to the stack, and has memory follow each value's stamp instead.
    fn split(mut self, tiers: Tiers) -> Result<Parts<K, V, S>, BuildError> {
        let (settings, callbacks) = (&mut self.settings, &mut self.callbacks);
        if tiers.schema.len() > u8::MAX.into() {
            return Err(BuildError::Invalid {
                setting: "Tiers::new",
                expected: "given a schema tag of at most 255 bytes",
            });
        }
        if tiers.local_is_redis {
            return Err(BuildError::Invalid {
                setting: "Tiers::local",
                expected: "given a tier that no other instance uses; a RedisTier goes in Tiers::shared",
            });
        }
        for (setting, is_set) in [
            ("expire_on_update", callbacks.expire_on_update.is_some()),
            ("expire_on_read", callbacks.expire_on_read.is_some()),
        ] {
            if is_set {
                return Err(BuildError::Conflict {
                    setting,
                    other: "build_tiered",
                });
            }
        }
        let clock = WallClock(settings.clock.clone());
        let lifetimes = Lifetimes {
            clock: clock.clone(),
            expiry: Span {
                longest: settings.expire_after_write.take(),
                per_entry: callbacks.expire_on_create.take(),
            },
            // The cap stays with memory too, where it changes nothing but is checked.
            refresh: Span {
                longest: settings.refresh_after_write,
                per_entry: callbacks.refresh_on_write.take(),
            },
            // So does a share that is out of range.
            jitter: if (0.0..=1.0).contains(&settings.jitter) {
                std::mem::take(&mut settings.jitter)
            } else {
                0.0
            },
        };
        let tagger = callbacks.tags.clone();
        let mut builder = self.wrap_values(
            |stamped: &Stamped<V>| &stamped.value,
            |stamped| stamped.value,
        );
        if lifetimes.refresh.is_set() {
            let clock = clock.clone();
            builder =
                builder.refresh_on_write(move |_, stamped| clock.until(stamped.stamp.refresh));
        }
        let builder =
            builder.expire_on_create(move |_, stamped| clock.until(stamped.stamp.expires));
        Ok((builder, Arc::new(Stack::new(tiers, lifetimes, tagger))))
    }
}

fn join<K, V, S>(
    memory: AsyncCache<K, Stamped<V>, S>,
    stack: Arc<Stack<K, V>>,
) -> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    let coordinator = Arc::new(Coordinator::new(memory.clone(), stack));
    if let Some(shared) = &coordinator.stack.shared {
        shared
            .tier
            .watch(Watcher(Arc::<Coordinator<K, V, S>>::downgrade(
                &coordinator,
            )));
    }
    TieredCache {
        memory,
        coordinator,
    }
}
