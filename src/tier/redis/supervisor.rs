//! The task that connects, listens for other processes' changes, and notices when it may have missed one.
//!
//! The `redis` crate's managed connections subscribe again by themselves, which hides a gap, and a
//! cluster's bus can drop a message. So this holds a plain connection to every primary, and hears
//! each change from the server that made it.

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use futures_util::future::{select_ok, try_join_all};
use redis::{
    Client, PushInfo, PushKind, RedisError, RedisResult, Value, aio::MultiplexedConnection, cmd,
};
use tokio::sync::{Notify, oneshot};

use super::{
    connect::{Commands, Primaries, primaries},
    debt::Debt,
    link::{Link, Route, within},
};

const HEARTBEAT: Duration = Duration::from_millis(500);
const RECONNECT_MILLIS: std::ops::Range<u64> = 100..500;
/// How many owed removals are sent at once.
const REPAYMENT: usize = 256;

pub(super) struct Supervisor {
    link: Arc<Link>,
    /// The primaries last seen, which can stand in for a seed that has gone.
    known: Vec<Client>,
}

/// One unbroken subscription to every primary.
struct Session {
    route: Arc<Route>,
    subscribers: Vec<MultiplexedConnection>,
    cluster: Option<Primaries>,
    broken: Arc<Notify>,
}

impl Supervisor {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self {
            link,
            known: Vec::new(),
        }
    }

    /// Runs until it is aborted. `first` learns how the first attempt went.
    pub(super) async fn run(mut self, first: oneshot::Sender<RedisError>) {
        let mut first = Some(first);
        loop {
            let error = match self.join().await {
                Ok(session) => {
                    tracing::info!(channel = self.link.names.channel, "joined Redis");
                    first = None;
                    let Err(error) = self.keep(&session).await;
                    tracing::warn!(%error, "lost Redis; local copies are dropped");
                    error
                }
                Err(error) => error,
            };
            self.link.set_subscription(Err(error.to_string()));
            match first.take() {
                Some(first) => drop(first.send(error)),
                None => tracing::debug!(%error, "Redis is still unavailable"),
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(RECONNECT_MILLIS))).await;
        }
    }

    async fn join(&mut self) -> RedisResult<Session> {
        let link = &*self.link;
        let probes = link.connector.seeds.iter().chain(&self.known).map(|seed| {
            Box::pin(within(link.patience, async move {
                let mut connection = link.connector.open(seed).await?;
                let cluster = primaries(seed, &mut connection).await?;
                Ok((seed.clone(), connection, cluster))
            }))
        });
        let (seed, connection, cluster) = select_ok(probes).await?.0;
        let route = match &cluster {
            None => Route {
                commands: Commands::Single(connection),
                primaries: vec![seed],
            },
            Some(addresses) => {
                let nodes = addresses
                    .iter()
                    .map(|address| link.connector.sibling(&seed, address.clone()));
                self.known = nodes.collect::<RedisResult<_>>()?;
                let commands =
                    within(link.patience, link.connector.open_cluster(&self.known)).await?;
                Route {
                    commands,
                    primaries: self.known.clone(),
                }
            }
        };
        let broken = Arc::new(Notify::new());
        let subscribers = try_join_all(
            route
                .primaries
                .iter()
                .map(|node| self.subscribe(node, &broken)),
        )
        .await?;
        let route = Arc::new(route);
        self.settle(&route).await?;
        link.set_subscription(Ok(()));
        Ok(Session {
            route,
            subscribers,
            cluster,
            broken,
        })
    }

    /// Messages are handled as they are read, so there is no queue here to overflow. If the
    /// server's overflows, it closes the connection.
    async fn subscribe(
        &self,
        node: &Client,
        broken: &Arc<Notify>,
    ) -> RedisResult<MultiplexedConnection> {
        let (link, broken) = (Arc::clone(&self.link), Arc::clone(broken));
        let config = self
            .link
            .connector
            .config()
            .set_push_sender(move |push: PushInfo| {
                match (push.kind, &push.data[..], link.watcher.get()) {
                    (PushKind::Message, [_, Value::BulkString(message)], Some(watcher)) => {
                        link.names.deliver(message, watcher)
                    }
                    (PushKind::Disconnection, ..) => broken.notify_one(),
                    _ => {}
                }
                Ok::<_, Infallible>(())
            });
        let mut connection = node
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        within(
            self.link.patience,
            connection.subscribe(&self.link.names.channel),
        )
        .await?;
        Ok(connection)
    }

    /// Returns when a message may have been missed, or commands cannot be got through.
    async fn keep(&self, session: &Session) -> RedisResult<Infallible> {
        tokio::select! {
            failure = self.beat(session) => failure,
            failure = self.repair(session) => failure,
            () = session.broken.notified() => Err(io::Error::other("the connection was closed").into()),
        }
    }

    /// An answer on a subscriber's connection comes after every message published before it.
    async fn beat(&self, session: &Session) -> RedisResult<Infallible> {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let nodes = session
                .route
                .primaries
                .iter()
                .zip(session.subscribers.clone());
            let checks = nodes.map(|(node, mut subscriber)| async move {
                if session.cluster.is_none() {
                    return cmd("PING").exec_async(&mut subscriber).await;
                }
                if primaries(node, &mut subscriber).await? != session.cluster {
                    return Err(io::Error::other("the cluster's primaries have changed").into());
                }
                Ok(())
            });
            within(self.link.patience, try_join_all(checks)).await?;
        }
    }

    /// One slow command need not cost the local copies: the subscription may well be sound.
    async fn repair(&self, session: &Session) -> RedisResult<Infallible> {
        loop {
            self.link.trouble.notified().await;
            within(
                self.link.patience,
                session.route.commands.clone().query::<()>(&cmd("PING")),
            )
            .await?;
            self.settle(&session.route).await?;
        }
    }

    /// Sends the removals that are owed, then lets callers use the route.
    async fn settle(&self, route: &Arc<Route>) -> RedisResult<()> {
        while let Some(mut debt) = self.link.resume(route) {
            self.pay(route, &mut debt)
                .await
                .inspect_err(|_| self.link.restore(&debt))?;
        }
        Ok(())
    }

    async fn pay(&self, route: &Route, debt: &mut Debt) -> RedisResult<()> {
        if debt.everything {
            return self.link.clear(route).await;
        }
        let keys: Vec<_> = debt.keys.iter().cloned().collect();
        for keys in keys.chunks(REPAYMENT) {
            let removals = keys
                .iter()
                .map(|key| self.link.remove(route.commands.clone(), key));
            within(self.link.patience, try_join_all(removals)).await?;
            for key in keys {
                debt.keys.remove(key);
            }
        }
        Ok(())
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.link.set_subscription(Err(
            "the tier was closed, or its runtime has shut down".into()
        ));
    }
}
