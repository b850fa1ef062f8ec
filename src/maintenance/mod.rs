//! Maintenance that no writer is there to do: the pacer and its background task.

mod pacer;
mod task;
mod tenant;

pub(crate) use pacer::Pacer;
pub(crate) use tenant::{Notice, Tenant};

use crate::Clock;
use crate::clock::Timekeeper;
use crate::store::{Channel, Hashing, Key, Scheduler, Store, StoreSettings, Value};
use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::Poll;

/// What the background task looks after.
trait Maintained: Send + Sync {
    /// Runs one pass, and says whether another is needed at once.
    fn maintain(&self, advance: bool) -> bool;

    /// Whether its timers are refresh times, which cannot be as late as expiry can.
    fn is_punctual(&self) -> bool;
}

/// Called after each round of background or requested maintenance.
pub(crate) type Publisher<K, V, S, C> = Box<dyn Fn(&Store<K, V, S, C>) + Send + Sync>;

/// A store together with the pacer that keeps it tidy.
pub(crate) struct Tended<K, V, S, C> {
    pub(crate) store: Store<K, V, S, C>,
    pacer: Arc<Pacer>,
    publisher: Option<Publisher<K, V, S, C>>,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Tended<K, V, S, C> {
    pub(crate) fn new(
        settings: StoreSettings<K, V, S>,
        clock: Option<Arc<dyn Clock>>,
        background_task: bool,
        publisher: Option<Publisher<K, V, S, C>>,
    ) -> Arc<Self> {
        let clock = Arc::new(Timekeeper::new(clock));
        let timed = settings.rules.timed;
        let tended = Arc::new_cyclic(|tended: &Weak<Self>| {
            let target = background_task.then(|| tended.clone() as Weak<dyn Maintained>);
            let pacer = Pacer::new(target, Arc::clone(&clock));
            let store = Store::new(settings, clock, Arc::clone(&pacer) as Arc<dyn Scheduler>);
            Self {
                store,
                pacer,
                publisher,
            }
        });
        if timed {
            tended.pacer.attach();
        }
        tended
    }

    /// Works off all that is pending now, and waits for listeners that other passes are calling.
    pub(crate) async fn run_pending(&self) {
        let mut advance = true;
        self.store.demand_full_sweep();
        while self.maintain(std::mem::take(&mut advance)) {
            yield_now().await;
        }
        let begun = self.store.deliveries_begun();
        poll_fn(|cx| self.store.poll_delivered(begun, cx)).await;
    }
}

impl<K, V, S, C> Tended<K, V, S, C> {
    /// Drops the entries and ends the background task.
    pub(crate) fn close(&self) {
        self.pacer.close();
        self.store.close();
        if let Some(publish) = &self.publisher {
            publish(&self.store);
        }
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Maintained for Tended<K, V, S, C> {
    fn maintain(&self, advance: bool) -> bool {
        let uncollected = self.store.collect(advance);
        let backlog = self.store.pass(advance).remains() || uncollected;
        self.store.settle_budget();
        self.store.report_postponed();
        if let Some(publish) = self.publisher.as_ref().filter(|_| !backlog) {
            publish(&self.store);
        }
        backlog
    }

    fn is_punctual(&self) -> bool {
        self.store.refreshes_ahead()
    }
}

/// Lets other tasks run. Unlike tokio's, this is safe in a `block_on` nested inside a task.
async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
