//! Failed loads, remembered for a short time in a bounded store of their own.

use super::Failure;
use crate::maintenance::Tended;
use crate::policy::Eviction;
use crate::store::{Callbacks, Claimed, Fill, Key, Lookup, Purpose, StoreSettings, TimeRules};
use crate::{Clock, DefaultHashBuilder, LoadError};
use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

pub(crate) struct FailureRules {
    pub(crate) name: Arc<str>,
    pub(crate) errors: Duration,
    pub(crate) not_found: Duration,
    pub(crate) capacity: u64,
    pub(crate) clock: Option<Arc<dyn Clock>>,
    pub(crate) background_task: bool,
}

/// A write goes to the main store first, and then here.
pub(super) struct Failures<K> {
    tended: Arc<Tended<K, Failure, DefaultHashBuilder, ()>>,
    lifetimes: Lifetimes,
}

#[derive(Clone, Copy)]
struct Lifetimes {
    errors: Duration,
    not_found: Duration,
}

impl Lifetimes {
    fn of(self, failure: &Failure) -> Duration {
        match failure {
            LoadError::NotFound => self.not_found,
            LoadError::Failed(_) | LoadError::Panicked(_) | LoadError::TimedOut(_) => self.errors,
            // These say something of the caller or the cache, and nothing of the key.
            LoadError::Recursive | LoadError::Overloaded { .. } | LoadError::Cancelled => {
                Duration::ZERO
            }
        }
    }
}

impl<K: Key> Failures<K> {
    pub(super) fn new(rules: FailureRules) -> Self {
        let lifetimes = Lifetimes {
            errors: rules.errors,
            not_found: rules.not_found,
        };
        let settings = StoreSettings {
            name: rules.name,
            hasher: DefaultHashBuilder::default(),
            limit: rules.capacity,
            eviction: Eviction::default(),
            rules: TimeRules {
                timed: true,
                ..TimeRules::NONE
            },
            callbacks: Callbacks {
                expire_on_create: Some(Box::new(move |_, failure| lifetimes.of(failure))),
                ..Callbacks::default()
            },
            record_stats: false,
            publish_stats: false,
            hot_keys: None,
        };
        Self {
            tended: Tended::new(settings, rules.clock, rules.background_task, None),
            lifetimes,
        }
    }

    pub(super) fn recall<Q>(&self, key: &Q) -> Option<Failure>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let store = &self.tended.store;
        match store.get(store.hash(key), key) {
            Lookup::Hit(failure) | Lookup::Due(failure) => Some(failure),
            Lookup::Miss => None,
        }
    }

    /// Remembers the failure of a load whose `claimed_key` is `None` once a write has overtaken it.
    pub(super) fn remember(&self, claimed_key: impl Fn() -> Option<K>, failure: &Failure) {
        let store = &self.tended.store;
        if !self.lifetimes.of(failure).is_zero()
            && let Some(key) = claimed_key()
            && let Claimed::Granted(ticket, _) =
                store.claim(store.hash(&key), &key, Purpose::Load, None)
        {
            // A write that this second look misses has yet to come here, and will revoke the ticket.
            let fill = claimed_key().map_or(Fill::Nothing, |_| Fill::Value(failure.clone()));
            store.settle(ticket, fill, drop);
        }
    }

    pub(super) fn forget<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let store = &self.tended.store;
        store.invalidate(store.hash(key), key);
    }

    pub(super) fn forget_all(&self) {
        self.tended.store.invalidate_all();
    }

    pub(super) async fn run_pending(&self) {
        self.tended.run_pending().await;
    }
}

impl<K> Failures<K> {
    pub(super) fn close(&self) {
        self.tended.close();
    }
}
