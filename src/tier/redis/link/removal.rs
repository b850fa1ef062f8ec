//! Removing one key or all, at once or when Redis is back.

use std::sync::Arc;

use futures_util::{StreamExt, future::join_all, stream};
use redis::{RedisResult, cmd};

use super::Link;
use crate::tier::{
    error::TierError,
    redis::{
        connection::{Connection, Request},
        errors::{failure, is_reply, within},
        names::Place,
        node::Node,
        scripts::WRITE,
        slots::ALL_SLOTS,
    },
};

/// How many pending removals are sent at once.
const AT_ONCE: usize = 256;

impl Link {
    /// Removes a key and announces it, in one step. If that fails it is left pending.
    pub(in crate::tier::redis) async fn remove(&self, place: &Place<'_>) -> Result<(), TierError> {
        let removal = async {
            let (node, connection) = self.route(place)?;
            let removed = self.remove_on(node, connection, place, self.timeout);
            removed.await.map_err(failure)
        };
        removal.await.inspect_err(|_| {
            self.pending.lock().add_key(place.name, &place.key);
            if let Ok(node) = self.routes().owner(&place.key) {
                node.trouble.notify_one();
            }
        })
    }

    async fn remove_on(
        &self,
        node: Arc<Node>,
        connection: Arc<Connection>,
        place: &Place<'_>,
        limit: std::time::Duration,
    ) -> RedisResult<()> {
        let (channel, message) = (&self.names.channel, self.names.changed(place.name));
        let arguments = [b"", &b""[..], b"", channel.as_bytes(), &message];
        let request = Request::Script(&WRITE, &arguments);
        self.send_on(node, connection, place, request, limit).await
    }

    /// Removes every key of the namespace. The slots of each node that fails are left pending.
    pub(in crate::tier::redis) async fn clear(&self) -> Result<(), TierError> {
        let routes = self.routes();
        if routes.nodes.is_empty() {
            self.pending.lock().add_slots(ALL_SLOTS);
            return Err(routes.no_node());
        }
        let clears = routes.nodes.iter().map(async |node| {
            let clear = async {
                let connection = node.commands()?;
                let cleared = self.clear_on(node, &connection).await;
                cleared
                    .inspect_err(|error| node.failed(&connection, error))
                    .map_err(failure)
            };
            clear.await.inspect_err(|_| {
                let mut pending = self.pending.lock();
                routes
                    .slots_of(node)
                    .into_iter()
                    .for_each(|slots| pending.add_slots(slots));
                node.trouble.notify_one();
            })
        });
        join_all(clears).await.into_iter().collect()
    }

    /// Removes one node's keys, leases too, and only then announces it: a copy taken while the scan
    /// runs is dropped with the rest.
    async fn clear_on(&self, node: &Arc<Node>, connection: &Connection) -> RedisResult<()> {
        let (mut raw, mut cursor) = (connection.raw(), 0);
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor)
                .arg("MATCH")
                .arg(self.names.pattern())
                .arg("COUNT")
                .arg(1000);
            let (next, keys): (u64, Vec<Vec<u8>>) =
                within(self.patience, scan.query_async(&mut raw)).await?;
            if !keys.is_empty() {
                // One command a key, since a cluster refuses one that spans slots.
                let mut unlink = redis::pipe();
                for key in keys {
                    unlink.cmd("UNLINK").arg(key);
                }
                within(self.patience, unlink.exec_async(&mut raw)).await?;
            }
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        // A server that has become a replica may have had nothing to remove, and would publish to
        // its own subscribers alone.
        let unused = self.names.unused_key(&self.routes().slots_of(node));
        within(self.patience, connection.heartbeat(&unused)).await?;
        let mut publish = cmd("PUBLISH");
        publish.arg(&self.names.channel).arg(self.names.cleared());
        within(self.patience, publish.exec_async(&mut raw)).await
    }

    /// Sends a node the removals that are pending for it. Those that it refuses stay pending, and
    /// only a failure of the connection is an error.
    pub(in crate::tier::redis) async fn send_pending(
        &self,
        node: &Arc<Node>,
        connection: &Arc<Connection>,
    ) -> RedisResult<()> {
        let owned = self.routes().slots_of(node);
        let due = self.pending.lock().due(&owned);
        let unless_refused = |error| if is_reply(&error) { Ok(()) } else { Err(error) };
        if due.clear {
            if let Err(error) = self.clear_on(node, connection).await {
                return unless_refused(error);
            }
            let mut pending = self.pending.lock();
            pending.cleared(&owned, due.as_of);
            due.names
                .iter()
                .for_each(|name| pending.removed(name, due.as_of));
            return Ok(());
        }
        let removals = stream::iter(due.names).map(|name| async move {
            if let Ok(place) = self.names.place(&name) {
                let (node, connection) = (Arc::clone(node), Arc::clone(connection));
                self.remove_on(node, connection, &place, self.patience)
                    .await?;
            }
            self.pending.lock().removed(&name, due.as_of);
            Ok(())
        });
        let mut removals = removals.buffer_unordered(AT_ONCE);
        while let Some(removed) = removals.next().await {
            removed.or_else(unless_refused)?;
        }
        Ok(())
    }

    pub(in crate::tier::redis) fn has_pending(&self) -> bool {
        !self.pending.lock().is_empty()
    }
}
