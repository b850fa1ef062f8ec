//! Removing one key or all, for callers and for the supervisor.

use redis::{RedisResult, cmd};

use super::{
    connect::Commands,
    link::{Link, Route, within},
    scripts::WRITE,
};

impl Link {
    /// Removes a key and announces it, in one step.
    pub(super) async fn remove(&self, mut commands: Commands, key: &[u8]) -> RedisResult<()> {
        let arguments = [
            b"",
            &b""[..],
            b"",
            self.names.channel.as_bytes(),
            &self.names.changed(key),
        ];
        commands.run(&WRITE, &self.names.key(key), &arguments).await
    }

    /// Removes every key of the namespace, leases too, and only then announces it: a copy taken
    /// while the scan runs is dropped with the rest.
    pub(super) async fn clear(&self, route: &Route) -> RedisResult<()> {
        let mut connections = Vec::new();
        for primary in &route.primaries {
            let mut connection = self.connector.open(primary).await?;
            let mut cursor = 0;
            loop {
                let mut scan = cmd("SCAN");
                scan.arg(cursor)
                    .arg("MATCH")
                    .arg(self.names.pattern())
                    .arg("COUNT")
                    .arg(1000);
                let (next, keys): (u64, Vec<Vec<u8>>) =
                    within(self.patience, scan.query_async(&mut connection)).await?;
                if !keys.is_empty() {
                    // One command a key, since a cluster refuses one that spans slots.
                    let mut unlink = redis::pipe();
                    for key in keys {
                        unlink.cmd("UNLINK").arg(key);
                    }
                    within(self.patience, unlink.exec_async(&mut connection)).await?;
                }
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
            connections.push(connection);
        }
        let mut publish = cmd("PUBLISH");
        publish.arg(&self.names.channel).arg(self.names.cleared());
        for connection in &mut connections {
            within(self.patience, publish.exec_async(connection)).await?;
        }
        Ok(())
    }
}
