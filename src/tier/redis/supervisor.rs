//! The task that finds the primaries behind the URLs, and gives each a monitor.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join_all, select_ok};
use redis::{Client, RedisError, RedisResult};
use tokio::{
    sync::oneshot,
    task::{AbortHandle, JoinSet},
    time::sleep,
};

use super::{
    connect::hello,
    errors::{OutageLog, is_misconfiguration, within},
    link::Link,
    monitor::{HEARTBEAT, Monitor, reconnect_pause},
    node::Node,
    routes::Routes,
    slots::{ALL_SLOTS, Slots},
};

/// While a single server is down, its monitor keeps trying it. This is how often the other URLs
/// are tried too, and the server asked whether it has come back as a cluster.
const SEARCH_AGAIN: Duration = Duration::from_secs(2);
/// The least time between two readings of a cluster's layout.
const LEAST_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Supervisor {
    link: Arc<Link>,
    /// Dropping it aborts them.
    tasks: JoinSet<()>,
    monitors: Vec<(Arc<Node>, AbortHandle)>,
}

struct Layout {
    is_cluster: bool,
    primaries: Vec<(Slots, Client)>,
}

impl Supervisor {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self {
            link,
            tasks: JoinSet::new(),
            monitors: Vec::new(),
        }
    }

    /// Runs until it is aborted. `first` is sent the failure of the first attempt, or else dropped.
    pub(super) async fn run(mut self, first: oneshot::Sender<RedisError>) {
        let (mut first, mut log) = (Some(first), OutageLog::default());
        loop {
            let failure = match self.discover().await {
                Ok(layout) => {
                    let attempts = self.adopt(layout);
                    let attempts = attempts.into_iter().filter(|_| first.is_some());
                    let failures = join_all(attempts).await.into_iter().flatten();
                    failures.max_by_key(is_misconfiguration)
                }
                Err(error) => {
                    if self.monitors.is_empty() {
                        log.failed("Redis is unavailable", &error);
                        self.link.set_routes(Routes::none(error.to_string()));
                    }
                    Some(error)
                }
            };
            if let (Some(first), Some(failure)) = (first.take(), failure) {
                let _ = first.send(failure);
            }
            self.wait_for_reason_to_look().await;
        }
    }

    async fn wait_for_reason_to_look(&self) {
        let routes = self.link.routes();
        match routes.nodes.first() {
            None => sleep(reconnect_pause()).await,
            Some(_) if routes.is_cluster => {
                sleep(LEAST_PAUSE).await;
                let _ = tokio::time::timeout(HEARTBEAT, self.link.rerouted.notified()).await;
            }
            Some(only) => loop {
                sleep(SEARCH_AGAIN).await;
                if only.subscriber().is_none() {
                    return;
                }
            },
        }
    }

    /// Asks a node that is connected, or failing that every URL and every primary last seen.
    async fn discover(&self) -> RedisResult<Layout> {
        let (link, routes) = (&*self.link, self.link.routes());
        let connector = &link.connector;
        let cluster = |primaries| Layout {
            is_cluster: true,
            primaries,
        };
        for node in routes.nodes.iter().filter(|_| routes.is_cluster) {
            if let Ok(commands) = node.commands() {
                let asked = connector.primaries(&node.client, commands.raw());
                if let Ok(primaries) = within(link.patience, asked).await {
                    return Ok(cluster(primaries));
                }
            }
        }
        let known = routes.nodes.iter().filter(|_| routes.is_cluster);
        let seeds = connector.seeds.iter().chain(known.map(|node| &node.client));
        let probes = seeds.map(|seed| {
            Box::pin(within(link.patience, async move {
                let connection = connector.open(seed).await?;
                let server = hello(connection.clone()).await?;
                if server.is_cluster {
                    return connector.primaries(seed, connection).await.map(cluster);
                }
                server.check_is_primary()?;
                Ok(Layout {
                    is_cluster: false,
                    primaries: vec![(ALL_SLOTS, seed.clone())],
                })
            }))
        });
        Ok(select_ok(probes.collect::<Vec<_>>()).await?.0)
    }

    /// Starts a monitor for each new primary and stops those of the former ones. Returns what will
    /// become of the new ones' first attempts.
    fn adopt(&mut self, layout: Layout) -> Vec<oneshot::Receiver<RedisError>> {
        let address = |client: &Client| client.get_connection_info().addr().clone();
        let mut nodes = self.link.routes().nodes.clone();
        let ranges = layout.primaries.into_iter().map(|(slots, client)| {
            let known = (nodes.iter()).position(|node| address(&node.client) == address(&client));
            let at = known.unwrap_or_else(|| {
                nodes.push(Arc::new(Node::new(client)));
                nodes.len() - 1
            });
            (slots, Arc::clone(&nodes[at]))
        });
        let routes = Routes::new(layout.is_cluster, ranges.collect());
        let nodes = routes.nodes.clone();
        self.link.set_routes(routes);

        self.monitors.retain(|(node, task)| {
            let stays = nodes.iter().any(|kept| Arc::ptr_eq(kept, node));
            if !stays {
                task.abort();
            }
            stays
        });
        while self.tasks.try_join_next().is_some() {}
        let mut attempts = Vec::new();
        for node in nodes {
            if !self.monitors.iter().any(|(has, _)| Arc::ptr_eq(has, &node)) {
                let (first, attempt) = oneshot::channel();
                let monitor = Monitor {
                    link: Arc::clone(&self.link),
                    node: Arc::clone(&node),
                };
                self.monitors
                    .push((node, self.tasks.spawn(monitor.run(first))));
                attempts.push(attempt);
            }
        }
        attempts
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let cause = "the tier was closed, or its runtime has shut down";
        self.link.set_routes(Routes::none(cause));
    }
}
