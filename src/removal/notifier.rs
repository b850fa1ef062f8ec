//! Which calls of the removal listener are owed, and making them.
//!
//! A removal is owed from the moment that it is made, under its shard's lock, until the listener
//! has returned. A load of that key waits for it, so a listener can write the value back first.

use super::RemovalCause;
use super::owed::{Debt, Owed, Passes, Reporting};
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Mutex, thread_local};
use crate::trace::{contain, warn};
use std::cell::Cell;
use std::sync::Arc;

/// A listener that writes can cause a removal or a pass, whose listener writes again. At this
/// depth both are put off, before the stack runs out.
const MAX_NESTING: u8 = 8;

thread_local! {
    /// How many listeners and destructors, of any cache, are under way on this thread.
    static NESTING: Cell<u8> = const { Cell::new(0) };
}

#[inline]
pub(crate) fn nested_too_deep() -> bool {
    NESTING.with(Cell::get) >= MAX_NESTING
}

/// Inside a listener, a wait for listeners could be a wait for that very one.
fn may_wait() -> bool {
    NESTING.with(Cell::get) == 0
}

pub(crate) type Listener<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

/// A value that has left the table, to be reported and dropped once no lock is held.
pub(crate) struct Removed<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) hash: u32,
    pub(crate) cause: RemovalCause,
    /// Whether a `keep_fresh` mark has ended with it that the user did not end.
    pub(crate) lost_mark: bool,
}

/// A removal that is owed until this is delivered or dropped.
pub(crate) struct Notification<K, V> {
    removed: Removed<K, V>,
    _debt: Option<Debt>,
}

impl<K, V> Notification<K, V> {
    #[inline]
    pub(crate) fn cause(&self) -> RemovalCause {
        self.removed.cause
    }

    pub(crate) fn set_lost_mark(&mut self, lost: bool) {
        self.removed.lost_mark = lost;
    }
}

pub(crate) struct Notifier<K, V> {
    name: Arc<str>,
    listener: Option<(Listener<K, V>, Arc<Owed>)>,
    passes: Arc<Passes>,
    /// Removals made too deep among listeners to call another.
    postponed: Mutex<Vec<Notification<K, V>>>,
    /// Written under the lock of `postponed`.
    any_postponed: AtomicBool,
}

impl<K, V> Notifier<K, V> {
    pub(crate) fn new(name: Arc<str>, listener: Option<Listener<K, V>>) -> Self {
        Self {
            name,
            listener: listener.map(|listener| (listener, Arc::default())),
            passes: Arc::default(),
            postponed: Mutex::default(),
            any_postponed: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(crate) fn has_listener(&self) -> bool {
        self.listener.is_some()
    }

    /// False if delivering `removed` would run no code at all.
    #[inline]
    pub(crate) fn cares_for(&self, removed: &Removed<K, V>) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.has_listener() || removed.lost_mark
    }

    /// Must be called under the lock under which the value was removed.
    #[inline]
    pub(crate) fn owe(&self, removed: Removed<K, V>) -> Notification<K, V> {
        Notification {
            _debt: self.owe_for(removed.hash),
            removed,
        }
    }

    /// Holds up the loads of keys with this hash until the result is dropped.
    #[inline]
    pub(crate) fn owe_for(&self, hash: u32) -> Option<Debt> {
        self.listener.as_ref().map(|(_, owed)| owed.add(hash))
    }

    /// Whether a load of a key with this hash has to wait for [`Notifier::told_of`].
    #[inline]
    pub(crate) fn holds_up(&self, hash: u32) -> bool {
        (self.listener.as_ref()).is_some_and(|(_, owed)| may_wait() && owed.contains(hash))
    }

    pub(crate) async fn told_of(&self, hash: u32) {
        if let Some((_, owed)) = &self.listener {
            owed.paid(hash).await;
        }
    }

    /// Tells the listener, and drops the key and the value. False if that had to be put off.
    #[inline]
    pub(crate) fn deliver(&self, notification: Notification<K, V>) -> bool {
        !self.cares_for(&notification.removed) || self.deliver_or_postpone(notification)
    }

    fn deliver_or_postpone(&self, notification: Notification<K, V>) -> bool {
        if nested_too_deep() {
            let mut postponed = self.postponed.lock();
            postponed.push(notification);
            self.any_postponed.store(true, Ordering::Release);
            return false;
        }
        self.tell(notification);
        self.deliver_postponed();
        true
    }

    pub(crate) fn deliver_postponed(&self) {
        while self.any_postponed.load(Ordering::Acquire) && !nested_too_deep() {
            let _reporting = self.begin_pass();
            let mut postponed = self.postponed.lock();
            self.any_postponed.store(false, Ordering::Release);
            let notifications = std::mem::take(&mut *postponed);
            drop(postponed);
            notifications.into_iter().for_each(|next| self.tell(next));
        }
    }

    fn tell(&self, Notification { removed, _debt }: Notification<K, V>) {
        if removed.lost_mark {
            let what = "an entry marked `keep_fresh` is gone, and no longer refreshed ahead; \
                        for a value that must outlast any outage, use `CachedValue`";
            warn(&self.name, what, removed.cause.label());
        }
        NESTING.with(|depth| depth.set(depth.get() + 1));
        let what = "a removal listener or a destructor panicked";
        contain(&self.name, what, || match &self.listener {
            Some((listener, _)) => listener(removed.key, removed.value, removed.cause),
            None => drop(removed),
        });
        NESTING.with(|depth| depth.set(depth.get() - 1));
    }

    /// Notes that a pass has removals to report, until the result is dropped.
    pub(crate) fn begin_pass(&self) -> Reporting {
        self.passes.begin()
    }

    /// Waits until the passes begun so far have reported their removals.
    pub(crate) async fn passes_reported(&self) {
        if may_wait() {
            self.passes.ended().await;
        }
    }
}
