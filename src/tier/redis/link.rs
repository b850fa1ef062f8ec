//! What callers and the supervisor share: the connection, if it is fit for use, and unsent removals.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Client, ErrorKind, RedisError, RedisResult};
use tokio::sync::Notify;

use super::{
    connect::{Commands, Connector},
    debt::Debt,
    names::Names,
};
use crate::tier::{TierError, Watcher};

/// Callers get a route only while the subscription is live and nothing is owed, so this process
/// never reads back from Redis what it failed to remove.
pub(super) struct Link {
    pub(super) names: Names,
    pub(super) connector: Connector,
    pub(super) timeout: Duration,
    pub(super) patience: Duration,
    pub(super) watcher: OnceLock<Watcher>,
    /// Wakes the supervisor when a caller has withdrawn the route.
    pub(super) trouble: Notify,
    state: Mutex<State>,
}

/// The way to the servers, for one unbroken subscription.
pub(super) struct Route {
    pub(super) commands: Commands,
    pub(super) primaries: Vec<Client>,
}

struct State {
    route: Option<Arc<Route>>,
    subscribed: bool,
    /// Why there is no route.
    cause: String,
    debt: Debt,
}

impl Link {
    pub(super) fn new(
        names: Names,
        connector: Connector,
        timeout: Duration,
        patience: Duration,
    ) -> Self {
        let state = State {
            route: None,
            subscribed: false,
            cause: "not connected yet".into(),
            debt: Debt::default(),
        };
        Self {
            names,
            connector,
            timeout,
            patience,
            watcher: OnceLock::new(),
            trouble: Notify::new(),
            state: Mutex::new(state),
        }
    }

    /// Fails at once while Redis is out of use.
    pub(super) fn route(&self) -> Result<Arc<Route>, TierError> {
        let state = self.state.lock();
        state
            .route
            .clone()
            .ok_or_else(|| TierError::unavailable(format!("Redis is unavailable: {}", state.cause)))
    }

    /// Words a failure. If it is the connection's, later callers are spared the wait.
    pub(super) fn failed(&self, error: RedisError) -> TierError {
        if !matches!(
            error.kind(),
            ErrorKind::Server(_) | ErrorKind::Extension | ErrorKind::Parse
        ) {
            self.withdraw(&error.to_string(), |_| ());
        }
        TierError::unavailable(format!("Redis failed: {error}")).with_source(error)
    }

    /// Keeps a failed removal, of one key or of all, to be sent before Redis is used again.
    pub(super) fn owe(&self, key: Option<&[u8]>, cause: &TierError) {
        self.withdraw(&cause.to_string(), |debt| debt.add(key));
    }

    fn withdraw(&self, cause: &str, amend: impl FnOnce(&mut Debt)) {
        let mut state = self.state.lock();
        amend(&mut state.debt);
        let route = state.route.take();
        if route.is_some() {
            state.cause = cause.to_owned();
            drop(state);
            self.trouble.notify_one();
        }
    }

    /// Puts the route into use if nothing is owed. Otherwise hands over the debt.
    pub(super) fn resume(&self, route: &Arc<Route>) -> Option<Debt> {
        let mut state = self.state.lock();
        if state.debt.everything || !state.debt.keys.is_empty() {
            return Some(std::mem::take(&mut state.debt));
        }
        state.route = Some(Arc::clone(route));
        None
    }

    /// Takes back what could not be paid.
    pub(super) fn restore(&self, unpaid: &Debt) {
        let debt = &mut self.state.lock().debt;
        if unpaid.everything {
            debt.add(None);
        }
        unpaid.keys.iter().for_each(|key| debt.add(Some(key)));
    }

    /// Records that the subscription has begun, or why there is none, and tells the cache of a change.
    pub(super) fn set_subscription(&self, subscription: Result<(), String>) {
        let subscribed = subscription.is_ok();
        let mut state = self.state.lock();
        if let Err(cause) = subscription {
            (state.route, state.cause) = (None, cause);
        }
        let changed = std::mem::replace(&mut state.subscribed, subscribed) != subscribed;
        drop(state);
        if changed {
            self.report();
        }
    }

    /// Tells the cache how things stand. The supervisor and `watch` may both be here, so whoever
    /// finds that the state moved meanwhile says it again.
    pub(super) fn report(&self) {
        let Some(watcher) = self.watcher.get() else {
            return;
        };
        loop {
            let subscribed = self.state.lock().subscribed;
            if subscribed {
                watcher.connected()
            } else {
                watcher.disconnected()
            }
            if self.state.lock().subscribed == subscribed {
                return;
            }
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        Err(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no answer within {limit:?}"),
        )
        .into())
    })
}
