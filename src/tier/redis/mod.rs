//! The Redis tier: one hash a key, which holds the record and its lease, and one channel of changes.

mod builder;
mod connect;
mod debt;
mod link;
pub(super) mod message;
mod names;
mod removal;
mod scripts;
mod supervisor;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use redis::{RedisResult, cmd};
use tokio::task::JoinHandle;

pub use self::builder::RedisTierBuilder;
use self::{
    connect::Commands,
    link::{Link, within},
    scripts::{CLAIM, RELEASE, WRITE},
};
use super::{Claim, Record, Tier, TierError, Version, Watcher};

/// Redis refuses a time that overflows, so anything longer than this counts as this.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// A tier in Redis 6 or later, a single server or a cluster, shared by every instance of a service.
///
/// A missing key is loaded by one instance while the others wait, and a write or invalidation on
/// one drops the copies on all. While Redis is out of reach the cache works without it.
///
/// ```no_run
/// use samovar::{CacheBuilder, tier::{RedisTier, TieredCache, Tiers}};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let redis = RedisTier::builder(std::env::var("REDIS_URL")?, "names").connect().await?;
/// let names: TieredCache<u64, String> =
///     CacheBuilder::new().max_entries(100).build_tiered(Tiers::new("name-v1").shared(redis))?;
/// names.invalidate(&7).await?;
/// # Ok(()) }
/// ```
pub struct RedisTier {
    link: Arc<Link>,
    lease: Duration,
    supervisor: JoinHandle<()>,
}

impl RedisTier {
    async fn call<T, F>(&self, request: impl FnOnce(Commands) -> F) -> Result<T, TierError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let commands = self.link.route()?.commands.clone();
        within(self.link.timeout, request(commands))
            .await
            .map_err(|error| self.link.failed(error))
    }

    async fn write(
        &self,
        key: &[u8],
        fence: &[u8],
        record: &Record,
        announce: bool,
    ) -> Result<bool, TierError> {
        let names = &self.link.names;
        // Relative, so that it does not depend on the server's clock.
        let left = record
            .expires_at()
            .map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        let left = left.map(millis).unwrap_or_default();
        let message = if announce {
            names.changed(key)
        } else {
            Vec::new()
        };
        let arguments = [
            fence,
            record.as_bytes(),
            left.as_bytes(),
            names.channel.as_bytes(),
            &message,
        ];
        self.call(
            |mut commands| async move { commands.run(&WRITE, &names.key(key), &arguments).await },
        )
        .await
    }
}

#[async_trait]
impl Tier for RedisTier {
    async fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        let mut read = cmd("HGET");
        read.arg(self.link.names.key(key)).arg("record");
        let bytes: Option<Vec<u8>> = self
            .call(|mut commands| async move { commands.query(&read).await })
            .await?;
        Ok(bytes.map(Record::from_bytes))
    }

    async fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.write(key, b"", &record, true).await.map(drop)
    }

    async fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        let removed = self.call(|commands| self.link.remove(commands, key)).await;
        removed.inspect_err(|error| self.link.owe(Some(key), error))
    }

    async fn clear(&self) -> Result<(), TierError> {
        let cleared = match self.link.route() {
            Ok(route) => self
                .link
                .clear(&route)
                .await
                .map_err(|error| self.link.failed(error)),
            Err(error) => Err(error),
        };
        cleared.inspect_err(|error| self.link.owe(None, error))
    }

    async fn claim(
        &self,
        key: &[u8],
        holder: u64,
        outdated: Option<Version>,
    ) -> Result<Claim, TierError> {
        let key = self.link.names.key(key);
        let outdated =
            outdated.map_or_else(Vec::new, |version| version.to_u64().to_le_bytes().into());
        // A load may run well over its lease and still be stored.
        let (lease, fence) = (
            millis(self.lease),
            millis((self.lease * 10).max(Duration::from_secs(60))),
        );
        let arguments = [
            &holder.to_le_bytes()[..],
            &outdated,
            lease.as_bytes(),
            fence.as_bytes(),
        ];
        let (answer, detail): (String, Vec<u8>) = self
            .call(|mut commands| async move { commands.run(&CLAIM, &key, &arguments).await })
            .await?;
        match (
            answer.as_str(),
            detail[..].try_into().map(u64::from_le_bytes),
        ) {
            ("found", _) => Ok(Claim::Found(Record::from_bytes(detail))),
            ("create" | "replace", Ok(fence)) => Ok(Claim::Granted {
                fence,
                has_record: answer == "replace",
            }),
            ("busy", Ok(holder)) => Ok(Claim::Busy { holder }),
            _ => Err(TierError::unavailable("a lease in Redis is damaged")),
        }
    }

    async fn fill(
        &self,
        key: &[u8],
        fence: u64,
        record: Record,
        announce: bool,
    ) -> Result<bool, TierError> {
        self.write(key, &fence.to_le_bytes(), &record, announce)
            .await
    }

    async fn release(&self, key: &[u8], holder: u64) -> Result<(), TierError> {
        let key = self.link.names.key(key);
        self.call(|mut commands| async move {
            commands.run(&RELEASE, &key, &[&holder.to_le_bytes()]).await
        })
        .await
    }

    fn watch(&self, watcher: Watcher) {
        if self.link.watcher.set(watcher).is_ok() {
            self.link.report();
        }
    }

    async fn close(&self) -> Result<(), TierError> {
        self.supervisor.abort();
        self.link
            .set_subscription(Err("the tier was closed".into()));
        Ok(())
    }
}

/// Rounded up, so that Redis never forgets a record before its deadline.
fn millis(duration: Duration) -> String {
    (duration.min(CENTURY).as_millis() + 1).to_string()
}

impl Drop for RedisTier {
    fn drop(&mut self) {
        self.supervisor.abort();
    }
}

impl fmt::Debug for RedisTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTier")
            .field("channel", &self.link.names.channel)
            .finish_non_exhaustive()
    }
}
