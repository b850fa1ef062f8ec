//! What callers and the background tasks share, and a request's way to the node that has its key.

mod removal;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::try_join_all;
use parking_lot::{Mutex, RwLock};
use redis::{Client, FromRedisValue, RedisResult};
use tokio::sync::{Notify, Semaphore};

use super::{
    connect::{Connector, hello},
    connection::{Connection, Request},
    errors::{broken, failure, has_code, redirection, within},
    names::{Names, Place},
    node::Node,
    pending::Pending,
    routes::Routes,
    slots::{Slots, slot_of},
};
use crate::tier::{
    error::TierError,
    watcher::{Coverage, Watcher},
};

/// A server closes the connection on a request over `proto-max-bulk-len` or
/// `client-query-buffer-limit`, and neither can be set below 1 MiB. So a request of nearly that size
/// gets a connection of its own, where it also holds up no other.
const LARGE_REQUEST: usize = 1000 << 10;
/// How many such connections may be open.
const SIDE_CONNECTIONS: usize = 8;
/// Enough to follow a slot that is moving.
const MAX_REDIRECTS: usize = 4;

pub(super) struct Link {
    pub(super) names: Arc<Names>,
    pub(super) connector: Connector,
    /// The time limit on callers' commands.
    timeout: Duration,
    /// The one on connecting and on heartbeats, where giving up costs more.
    pub(super) patience: Duration,
    pub(super) watcher: OnceLock<Watcher>,
    /// Wakes the supervisor when the cluster has sent a request elsewhere.
    pub(super) rerouted: Notify,
    routes: RwLock<Arc<Routes>>,
    pending: Mutex<Pending>,
    side_connections: Semaphore,
    /// What the cache was last told, and how many times that has changed.
    heard: Mutex<(Heard, u64)>,
    /// How many of those changes the cache has taken in.
    reported: AtomicU64,
}

/// The slots whose owners are subscribed to.
#[derive(Clone, PartialEq)]
enum Heard {
    All,
    Only(Vec<Slots>),
}

impl Link {
    pub(super) fn new(
        names: Names,
        connector: Connector,
        timeout: Duration,
        patience: Duration,
    ) -> Self {
        Self {
            names: Arc::new(names),
            connector,
            timeout,
            patience,
            watcher: OnceLock::new(),
            rerouted: Notify::new(),
            routes: RwLock::new(Arc::new(Routes::none("not connected yet"))),
            pending: Mutex::default(),
            side_connections: Semaphore::new(SIDE_CONNECTIONS),
            heard: Mutex::new((Heard::Only(Vec::new()), 0)),
            reported: AtomicU64::new(0),
        }
    }

    pub(super) fn routes(&self) -> Arc<Routes> {
        Arc::clone(&self.routes.read())
    }

    pub(super) fn set_routes(&self, routes: Routes) {
        *self.routes.write() = Arc::new(routes);
        self.update_coverage();
    }

    /// Refuses a key that is yet to be removed, so this process never reads back from Redis what it
    /// failed to remove.
    pub(super) async fn send<T: FromRedisValue>(
        &self,
        place: &Place<'_>,
        request: Request<'_>,
    ) -> Result<RedisResult<T>, TierError> {
        let (node, connection) = self.route(place)?;
        if self.pending.lock().contains(place.name, &place.key) {
            let why = "Redis is unavailable for a key that is yet to be removed from it";
            return Err(TierError::unavailable(why));
        }
        Ok(self
            .send_on(node, connection, place, request, self.timeout)
            .await)
    }

    fn route(&self, place: &Place<'_>) -> Result<(Arc<Node>, Arc<Connection>), TierError> {
        let node = Arc::clone(self.routes.read().owner(&place.key)?);
        let connection = node.commands()?;
        Ok((node, connection))
    }

    /// Follows a cluster's redirections from there.
    async fn send_on<T: FromRedisValue>(
        &self,
        mut node: Arc<Node>,
        connection: Arc<Connection>,
        place: &Place<'_>,
        request: Request<'_>,
        limit: Duration,
    ) -> RedisResult<T> {
        let is_large = request.size() + place.key.len() + place.suffix.len() > LARGE_REQUEST;
        let (mut shared, mut asking) = (Some(connection), false);
        for _ in 0..=MAX_REDIRECTS {
            let reply = match shared.as_ref().filter(|_| !is_large) {
                Some(connection) => connection.send(place, request, asking, limit).await,
                None => Box::pin(self.send_aside(&node.client, place, request, asking)).await,
            };
            let Err(error) = reply else { return reply };
            let Some((host, port)) = redirection(&error) else {
                let is_own_fault =
                    is_large || has_code(&error, "OOM") || has_code(&error, "WRONGTYPE");
                if let Some(connection) = shared.filter(|_| !is_own_fault) {
                    node.failed(&connection, &error);
                }
                return Err(error);
            };
            asking = has_code(&error, "ASK");
            if !asking {
                self.rerouted.notify_one();
            }
            let client = self.connector.sibling(&node.client, host, port)?;
            // A node that is being given its first slot is not yet among the routes.
            (node, shared) = match self.routes().at(client.get_connection_info().addr()) {
                Some(known) => {
                    let connection = known.commands().map_err(|why| broken(&why.to_string()))?;
                    (Arc::clone(known), Some(connection))
                }
                None => (Arc::new(Node::new(client)), None),
            };
        }
        Err(broken(
            "the cluster's nodes keep sending the request to each other",
        ))
    }

    async fn send_aside<T: FromRedisValue>(
        &self,
        client: &Client,
        place: &Place<'_>,
        request: Request<'_>,
        asking: bool,
    ) -> RedisResult<T> {
        let open = async {
            let room = self.side_connections.acquire().await;
            Ok((room, self.connector.open_with_clock(client).await?))
        };
        let (_room, connection) = within(self.patience, open).await?;
        connection.send(place, request, asking, self.timeout).await
    }

    /// Returns once every message published before the call has been delivered to the cache: a
    /// reply on a subscriber's connection comes after them.
    pub(super) async fn catch_up(&self) -> Result<(), TierError> {
        let routes = self.routes();
        let subscribers = routes.nodes.iter().filter_map(|node| node.subscriber());
        let replies = try_join_all(subscribers.map(hello));
        within(self.timeout, replies).await.map_err(failure)?;
        // A subscription that has just ended was not asked, so the cache must know of its end.
        self.update_coverage();
        if self.heard.lock().1 != self.reported.load(SeqCst) {
            return Err(TierError::unavailable(
                "a subscription to Redis has just begun or ended",
            ));
        }
        Ok(())
    }

    /// Tells the cache if a subscription has begun or ended.
    pub(super) fn update_coverage(&self) {
        let mut told = self.heard.lock();
        let routes = self.routes();
        let is_heard = |node: &Arc<Node>| node.subscriber().is_some();
        let heard = if !routes.nodes.is_empty() && routes.nodes.iter().all(is_heard) {
            Heard::All
        } else {
            Heard::Only(routes.slots(is_heard))
        };
        if told.0 != heard {
            *told = (heard, told.1 + 1);
            drop(told);
            self.report();
        }
    }

    /// Tells the cache how things stand, under no lock. Several tasks may be here, so whoever finds
    /// that things moved meanwhile says it again.
    pub(super) fn report(&self) {
        let Some(watcher) = self.watcher.get() else {
            return;
        };
        loop {
            let (heard, changes) = self.heard.lock().clone();
            watcher.cover(match heard {
                Heard::All => Coverage::All,
                Heard::Only(ranges) if ranges.is_empty() => Coverage::None,
                Heard::Only(ranges) => {
                    let names = Arc::clone(&self.names);
                    Coverage::Some(Arc::new(move |name| {
                        let slot = names.place(name).map(|place| slot_of(&place.key));
                        slot.is_ok_and(|slot| ranges.iter().any(|slots| slots.contains(&slot)))
                    }))
                }
            });
            self.reported.fetch_max(changes, SeqCst);
            if self.heard.lock().1 == changes {
                return;
            }
        }
    }
}
