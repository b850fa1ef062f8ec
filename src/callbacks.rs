//! The user's functions of a key and a value. The store calls them under no lock.

use crate::removal::notifier::Listener;
use crate::table::shard::WeakHold;
use std::sync::Arc;
use std::time::Duration;

type Measure<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;
type Adjust<K, V> = Box<dyn Fn(&K, &V, Duration) -> Duration + Send + Sync>;
/// Shared, since a tier asks it too.
pub(crate) type Tagger<K, V> = Arc<dyn Fn(&K, &V) -> Vec<String> + Send + Sync>;

pub(crate) struct Callbacks<K, V> {
    pub(crate) weigher: Option<Measure<K, V, u64>>,
    pub(crate) expire_on_create: Option<Measure<K, V, Duration>>,
    pub(crate) expire_on_update: Option<Adjust<K, V>>,
    pub(crate) expire_on_read: Option<Adjust<K, V>>,
    pub(crate) refresh_on_write: Option<Measure<K, V, Duration>>,
    pub(crate) tags: Option<Tagger<K, V>>,
    /// For values that know how long they took to load. It is the crate's own, beside a weigher.
    pub(crate) load_time: Option<Measure<K, V, Duration>>,
    pub(crate) listener: Option<Listener<K, V>>,
    /// Set for weak values. It is the crate's own, and runs under a shard's lock.
    pub(crate) weak_hold: Option<Measure<K, V, Box<dyn WeakHold>>>,
}

impl<K, V> Default for Callbacks<K, V> {
    fn default() -> Self {
        Self {
            weigher: None,
            expire_on_create: None,
            expire_on_update: None,
            expire_on_read: None,
            refresh_on_write: None,
            tags: None,
            load_time: None,
            listener: None,
            weak_hold: None,
        }
    }
}

impl<K, V> Callbacks<K, V> {
    /// Whether any of them must see a value before it is stored.
    #[inline]
    pub(crate) fn inspect_writes(&self) -> bool {
        self.weigher.is_some()
            || self.tags.is_some()
            || self.expire_on_create.is_some()
            || self.expire_on_update.is_some()
            || self.refresh_on_write.is_some()
    }

    pub(crate) fn set_times(&self) -> bool {
        self.expire_on_create.is_some()
            || self.expire_on_update.is_some()
            || self.expire_on_read.is_some()
            || self.refresh_on_write.is_some()
    }
}

#[cfg(any(feature = "disk", feature = "redis"))]
impl<K: 'static, V: 'static> Callbacks<K, V> {
    /// The same functions, for values that are kept inside a `W`.
    pub(crate) fn wrap<W: 'static>(
        self,
        peek: fn(&W) -> &V,
        unwrap: fn(W) -> V,
    ) -> Callbacks<K, W> {
        fn measure<K: 'static, V: 'static, W: 'static, T: 'static>(
            f: Option<Measure<K, V, T>>,
            peek: fn(&W) -> &V,
        ) -> Option<Measure<K, W, T>> {
            f.map(|f| Box::new(move |key: &K, held: &W| f(key, peek(held))) as _)
        }
        let adjust = |f: Option<Adjust<K, V>>| {
            f.map(|f| Box::new(move |key: &K, held: &W, left| f(key, peek(held), left)) as _)
        };
        Callbacks {
            weigher: measure(self.weigher, peek),
            expire_on_create: measure(self.expire_on_create, peek),
            expire_on_update: adjust(self.expire_on_update),
            expire_on_read: adjust(self.expire_on_read),
            refresh_on_write: measure(self.refresh_on_write, peek),
            tags: (self.tags).map(|f| Arc::new(move |key: &K, held: &W| f(key, peek(held))) as _),
            load_time: measure(self.load_time, peek),
            weak_hold: measure(self.weak_hold, peek),
            listener: self
                .listener
                .map(|f| Box::new(move |key, held, cause| f(key, unwrap(held), cause)) as _),
        }
    }
}
