//! The connection on which one server's messages arrive.
//!
//! The `redis` crate's managed connections subscribe again by themselves, which hides a gap, and a
//! cluster's bus can drop a message. So there is a plain connection to every primary, and each change
//! is heard from the server that made it.

use std::{convert::Infallible, sync::Arc};

use redis::{Client, PushInfo, PushKind, RedisResult, Value, aio::MultiplexedConnection, cmd};
use tokio::sync::Notify;

use super::{errors::is_reply, link::Link};
use crate::tier::format::version::unique;

pub(super) struct Subscription {
    pub(super) connection: MultiplexedConnection,
    pub(super) closed: Arc<Notify>,
    /// A channel that only this connection listens to, if the user is allowed one.
    own_channel: Option<String>,
}

impl Subscription {
    /// Messages are handled as they are read, so there is no queue here to overflow. If the
    /// server's overflows, it closes the connection.
    pub(super) async fn open(link: &Arc<Link>, client: &Client) -> RedisResult<Self> {
        let closed = Arc::new(Notify::new());
        let (weak_link, on_close) = (Arc::downgrade(link), Arc::clone(&closed));
        let on_push = move |push: PushInfo| {
            match (push.kind, &push.data[..]) {
                (PushKind::Message, [Value::BulkString(channel), Value::BulkString(message)]) => {
                    if let Some(link) = weak_link.upgrade()
                        && let Some(watcher) = link.watcher.get()
                        && channel == link.names.channel.as_bytes()
                    {
                        link.names.deliver(message, watcher);
                    }
                }
                (PushKind::Disconnection, _) => on_close.notify_one(),
                _ => {}
            }
            Ok::<_, Infallible>(())
        };
        let config = link.connector.config().set_push_sender(on_push);
        let mut connection = link.connector.open_with(client, &config).await?;
        connection.subscribe(&link.names.channel).await?;
        let mut subscription = Self {
            connection,
            closed,
            own_channel: None,
        };
        // A cluster's node is known by its own address, and would pass each test on to all others.
        if !link.routes().is_cluster {
            subscription.add_own_channel(&link.names.channel).await?;
        }
        Ok(subscription)
    }

    async fn add_own_channel(&mut self, base: &str) -> RedisResult<()> {
        let channel = format!("{base}:{:016x}", unique());
        match self.connection.subscribe(&channel).await {
            Err(error) if is_reply(&error) => return Ok(()),
            subscribed => subscribed?,
        }
        self.own_channel = Some(channel);
        // A proxy may not count listeners.
        if self.is_on_server_of(self.connection.clone()).await? == Some(false) {
            self.own_channel = None;
        }
        Ok(())
    }

    /// Whether another connection leads to the same server, or `None` if there is no telling.
    /// `PUBLISH` counts only the listeners of the server that it runs on.
    pub(super) async fn is_on_server_of(
        &self,
        mut other: MultiplexedConnection,
    ) -> RedisResult<Option<bool>> {
        let Some(channel) = &self.own_channel else {
            return Ok(None);
        };
        let listeners: u64 = cmd("PUBLISH")
            .arg(channel)
            .arg("")
            .query_async(&mut other)
            .await?;
        Ok(Some(listeners > 0))
    }

    pub(super) fn can_tell_servers_apart(&self) -> bool {
        self.own_channel.is_some()
    }
}
