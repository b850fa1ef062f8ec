//! Telling the listener of removals, and knowing when a pass has told it everything.

use super::Store;
use super::shard::Removed;
use crate::stats::Counter;
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Mutex, thread_local};
use crate::trace::contain;
use std::cell::Cell;
use std::task::{Context, Poll, Waker};

/// A listener that writes can cause a removal or a pass, whose listener writes again. At this
/// depth both are put off, before the stack runs out.
const MAX_NESTING: u8 = 16;

thread_local! {
    /// How many listeners and deliveries, of any cache, are under way on this thread.
    static NESTING: Cell<u8> = const { Cell::new(0) };
}

/// Counts towards [`NESTING`] until dropped.
struct Nested;

impl Nested {
    #[inline]
    fn enter() -> Self {
        NESTING.with(|depth| depth.set(depth.get().saturating_add(1)));
        Self
    }
}

impl Drop for Nested {
    #[inline]
    fn drop(&mut self) {
        NESTING.with(|depth| depth.set(depth.get().saturating_sub(1)));
    }
}

/// Removals made too deep among listeners to call another. `any` is written under the lock.
pub(super) struct Postponed<K, V> {
    any: AtomicBool,
    removals: Mutex<Vec<Removed<K, V>>>,
}

impl<K, V> Default for Postponed<K, V> {
    fn default() -> Self {
        Self {
            any: AtomicBool::new(false),
            removals: Mutex::default(),
        }
    }
}

impl<K, V> Postponed<K, V> {
    fn push(&self, removed: Removed<K, V>) {
        let mut removals = self.removals.lock();
        removals.push(removed);
        self.any.store(true, Ordering::Release);
    }

    fn take(&self) -> Vec<Removed<K, V>> {
        let mut removals = self.removals.lock();
        self.any.store(false, Ordering::Release);
        std::mem::take(&mut removals)
    }
}

#[inline]
pub(super) fn nested_too_deep() -> bool {
    NESTING.with(Cell::get) >= MAX_NESTING
}

/// The passes that have released the policy lock and are still reporting their removals.
#[derive(Default)]
pub(super) struct Deliveries(Mutex<UnderWay>);

#[derive(Default)]
struct UnderWay {
    begun: u64,
    /// In rising order.
    open: Vec<u64>,
    waiting: Vec<Waker>,
}

pub(super) struct Delivery<'a> {
    deliveries: &'a Deliveries,
    number: u64,
    _nested: Nested,
}

impl Drop for Delivery<'_> {
    fn drop(&mut self) {
        let mut under_way = self.deliveries.0.lock();
        under_way.open.retain(|&number| number != self.number);
        let waiting = std::mem::take(&mut under_way.waiting);
        drop(under_way);
        waiting.into_iter().for_each(Waker::wake);
    }
}

impl<K, V, S, C> Store<K, V, S, C> {
    /// Counts a removal, tells the listener, and drops the key and the value.
    pub(super) fn report(&self, removed: Removed<K, V>) {
        self.count(Counter::Removals(removed.cause), 1);
        if self.callbacks.listener.is_none() && !std::mem::needs_drop::<(K, V)>() {
            return;
        }
        if nested_too_deep() {
            self.postponed.push(removed);
            // In case no listener further up this stack is of this cache.
            self.scheduler.request(0);
        } else {
            self.tell(removed);
            self.report_postponed();
        }
    }

    #[inline]
    pub(crate) fn report_postponed(&self) {
        while self.postponed.any.load(Ordering::Acquire) && !nested_too_deep() {
            let _delivery = self.begin_delivery();
            for removed in self.postponed.take() {
                self.tell(removed);
            }
        }
    }

    fn tell(&self, Removed { key, value, cause }: Removed<K, V>) {
        let _nested = Nested::enter();
        contain(
            &self.name,
            "a removal listener or a destructor panicked",
            || match &self.callbacks.listener {
                Some(listener) => listener(key, value, cause),
                None => drop((key, value)),
            },
        );
    }

    pub(super) fn begin_delivery(&self) -> Delivery<'_> {
        self.resume_delivery(self.open_delivery())
    }

    /// The first half of [`Store::begin_delivery`], for removals that are reported later.
    pub(super) fn open_delivery(&self) -> u64 {
        let mut under_way = self.deliveries.0.lock();
        under_way.begun += 1;
        let number = under_way.begun;
        under_way.open.push(number);
        number
    }

    pub(super) fn resume_delivery(&self, number: u64) -> Delivery<'_> {
        Delivery {
            deliveries: &self.deliveries,
            number,
            _nested: Nested::enter(),
        }
    }

    /// Names the passes so far, for [`Store::poll_delivered`].
    pub(crate) fn deliveries_begun(&self) -> u64 {
        self.deliveries.0.lock().begun
    }

    /// Ready when the first `begun` deliveries are over, or at once inside a listener, which
    /// would wait for itself.
    pub(crate) fn poll_delivered(&self, begun: u64, cx: &mut Context<'_>) -> Poll<()> {
        let mut under_way = self.deliveries.0.lock();
        if NESTING.with(Cell::get) > 0 || under_way.open.first().is_none_or(|&first| first > begun)
        {
            return Poll::Ready(());
        }
        if !under_way
            .waiting
            .iter()
            .any(|waker| waker.will_wake(cx.waker()))
        {
            under_way.waiting.push(cx.waker().clone());
        }
        Poll::Pending
    }
}
