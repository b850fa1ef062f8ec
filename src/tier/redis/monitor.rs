//! The task that keeps one primary connected, and notices when a message may have been missed.

use std::{convert::Infallible, sync::Arc, time::Duration};

use redis::{PushInfo, PushKind, RedisError, RedisResult, cmd};
use tokio::{sync::oneshot, time::sleep};

use super::{
    connect::hello,
    connection::Connection,
    errors::{OutageLog, broken, has_code, is_reply, within},
    link::Link,
    node::Node,
    scripts::CHECK_RIGHTS,
    subscription::Subscription,
};

pub(super) const HEARTBEAT: Duration = Duration::from_millis(500);
/// How often a single server's address is tried afresh, in case it has come to name another.
const ADDRESS_CHECK: Duration = Duration::from_secs(3);
const MOVED: &str = "the address now leads to another server";

/// Random, so that instances do not all come back at once.
pub(super) fn reconnect_pause() -> Duration {
    Duration::from_millis(fastrand::u64(100..500))
}

pub(super) struct Monitor {
    pub(super) link: Arc<Link>,
    pub(super) node: Arc<Node>,
}

impl Monitor {
    /// Runs until it is aborted. `first` is sent the failure of the first attempt, or else dropped.
    pub(super) async fn run(self, first: oneshot::Sender<RedisError>) {
        let (mut first, mut log) = (Some(first), OutageLog::default());
        let server = self.node.client.get_connection_info().addr().to_string();
        loop {
            let error = match self.join().await {
                Ok((subscription, commands)) => {
                    let joined = || {
                        tracing::info!(server, channel = self.link.names.channel, "joined Redis");
                        log.ended();
                        first = None;
                    };
                    let Err(error) = self.keep(&subscription, commands, joined).await;
                    error
                }
                Err(error) => error,
            };
            self.node.lost(&error);
            self.link.update_coverage();
            log.failed(&format!("Redis at {server} is unavailable"), &error);
            if let Some(first) = first.take() {
                let _ = first.send(error);
            }
            sleep(reconnect_pause()).await;
        }
    }

    /// Subscribes only to a server that takes writes. No instance can announce a change on one that
    /// is loading, say, so joining it would only cost the local copies once more.
    async fn join(&self) -> RedisResult<(Subscription, Arc<Connection>)> {
        let patience = self.link.patience;
        let commands = self.open_commands().await?;
        within(patience, self.check_rights(&commands)).await?;
        let subscribe = Subscription::open(&self.link, &self.node.client);
        let subscription = within(patience * 2, subscribe).await?;
        let is_same = within(patience, subscription.is_on_server_of(commands.raw())).await?;
        if is_same == Some(false) {
            return Err(broken(MOVED));
        }
        Ok((subscription, commands))
    }

    async fn open_commands(&self) -> RedisResult<Arc<Connection>> {
        let node = Arc::downgrade(&self.node);
        let on_push = move |push: PushInfo| {
            if let (PushKind::Disconnection, Some(node)) = (push.kind, node.upgrade()) {
                node.trouble.notify_one();
            }
            Ok::<_, Infallible>(())
        };
        let config = self.link.connector.config().set_push_sender(on_push);
        let open = self.link.connector.open_with(&self.node.client, &config);
        let raw = within(self.link.patience, open).await?;
        let server = within(self.link.patience, hello(raw.clone())).await?;
        if server.is_cluster != self.link.routes().is_cluster {
            return Err(broken(MOVED));
        }
        server.check_is_primary()?;
        Ok(Arc::new(Connection::new(raw)))
    }

    async fn check_rights(&self, commands: &Connection) -> RedisResult<()> {
        let (unused, channel) = (self.unused_key(), &self.link.names.channel);
        // Sent whole, since the server may already have the script from a user who has `EVAL`.
        let mut check = cmd("EVAL");
        check
            .arg(&CHECK_RIGHTS.source)
            .arg(1)
            .arg(&unused)
            .arg(channel);
        check.exec_async(&mut commands.raw()).await?;
        let mut scan = cmd("SCAN");
        scan.arg(0).arg("MATCH").arg(&unused).arg("COUNT").arg(1);
        scan.exec_async(&mut commands.raw()).await?;
        commands.heartbeat(&unused).await
    }

    fn unused_key(&self) -> Vec<u8> {
        let owned = self.link.routes().slots_of(&self.node);
        self.link.names.unused_key(&owned)
    }

    /// Returns when a message may have been missed, or none can be sent. The cache is told that it
    /// has joined only once the removals that were pending have been sent.
    async fn keep(
        &self,
        subscription: &Subscription,
        commands: Arc<Connection>,
        joined: impl FnOnce(),
    ) -> RedisResult<Infallible> {
        let work = async {
            self.link.send_pending(&self.node, &commands).await?;
            self.node.resume(&commands);
            self.node.subscribed(subscription.connection.clone());
            self.link.update_coverage();
            joined();
            self.keep_commands(subscription, commands).await
        };
        tokio::select! {
            failure = work => failure,
            failure = self.keep_listening(subscription) => failure,
            failure = self.watch_address(subscription) => failure,
            () = subscription.closed.notified() => Err(broken("the connection was closed")),
        }
    }

    /// An answer on a subscriber's connection comes after every message published before it.
    async fn keep_listening(&self, subscription: &Subscription) -> RedisResult<Infallible> {
        loop {
            sleep(HEARTBEAT).await;
            let answer = hello(subscription.connection.clone());
            within(self.link.patience, answer)
                .await?
                .check_is_primary()?;
        }
    }

    /// A primary that has been replaced without being told goes on answering as if all were well.
    async fn watch_address(&self, subscription: &Subscription) -> RedisResult<Infallible> {
        while subscription.can_tell_servers_apart() {
            sleep(ADDRESS_CHECK).await;
            let check = async {
                let fresh = self.link.connector.open(&self.node.client).await?;
                hello(fresh.clone()).await?.check_is_primary()?;
                subscription.is_on_server_of(fresh).await
            };
            if let Ok(Some(false)) = within(self.link.patience, check).await {
                return Err(broken(MOVED));
            }
        }
        std::future::pending().await
    }

    /// Keeps the connection for commands from idling out, and replaces it if it stalls or closes.
    /// That does not cost the local copies: the subscription may well be sound.
    async fn keep_commands(
        &self,
        subscription: &Subscription,
        mut commands: Arc<Connection>,
    ) -> RedisResult<Infallible> {
        let mut log = OutageLog::default();
        loop {
            let _ = tokio::time::timeout(HEARTBEAT, self.node.trouble.notified()).await;
            while let Err(error) = self.test(&commands).await {
                // Another client's script is running. Nothing else can change meanwhile.
                let is_busy = has_code(&error, "BUSY");
                if is_reply(&error) && !is_busy {
                    return Err(error);
                }
                self.node.suspend(&error);
                log.failed("Redis is not answering commands", &error);
                if is_busy {
                    sleep(reconnect_pause()).await;
                } else {
                    commands = self.replace_commands(subscription, error).await?;
                }
            }
            self.node.resume(&commands);
            log.ended();
        }
    }

    async fn test(&self, commands: &Arc<Connection>) -> RedisResult<()> {
        match within(self.link.patience, commands.heartbeat(&self.unused_key())).await {
            Err(error) if error.redirect_node().is_some() => self.link.rerouted.notify_one(),
            answer => answer?,
        }
        if self.link.has_pending() {
            self.link.send_pending(&self.node, commands).await?;
        }
        Ok(())
    }

    /// Fails unless the new connection is known to lead to the server that is being listened to.
    async fn replace_commands(
        &self,
        subscription: &Subscription,
        cause: RedisError,
    ) -> RedisResult<Arc<Connection>> {
        if !subscription.can_tell_servers_apart() && !self.link.routes().is_cluster {
            return Err(cause);
        }
        let mut log = OutageLog::default();
        // Never at once, or a server that drops each new connection would get a flood of them.
        sleep(reconnect_pause() / 10).await;
        loop {
            let attempt = async {
                let commands = self.open_commands().await?;
                let is_same = subscription.is_on_server_of(commands.raw());
                RedisResult::Ok((within(self.link.patience, is_same).await?, commands))
            };
            match attempt.await {
                Ok((Some(false), _)) => return Err(broken(MOVED)),
                Ok((_, commands)) => return Ok(commands),
                Err(error) => log.failed("Redis takes no new connection", &error),
            }
            sleep(reconnect_pause()).await;
        }
    }
}
