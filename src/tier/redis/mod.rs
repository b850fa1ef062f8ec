//! The Redis tier: one hash a key, which holds the record and its lease, and one channel of changes.

mod connect;
mod link;
pub(super) mod message;
mod names;
mod scripts;
mod supervisor;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use redis::{ErrorKind, RedisError, RedisResult, cmd};
use tokio::{sync::oneshot, task::JoinHandle};

use self::{
    connect::{Commands, Connector},
    link::{Link, within},
    names::Names,
    scripts::{CLAIM, RELEASE, WRITE},
    supervisor::Supervisor,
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

/// The settings of a [`RedisTier`].
#[derive(Clone)]
#[must_use]
pub struct RedisTierBuilder {
    urls: Vec<String>,
    namespace: String,
    lease: Duration,
    timeout: Duration,
    root_certificate: Option<Vec<u8>>,
}

impl RedisTier {
    /// Starts on a tier at `redis://[[user]:password@]host[:port][/database]`, or `rediss://` for
    /// TLS. For a cluster, name any node.
    ///
    /// Caches with the same `namespace` share their entries. It is made of ASCII letters, digits,
    /// `.`, `_` and `-`.
    pub fn builder(url: impl Into<String>, namespace: impl Into<String>) -> RedisTierBuilder {
        RedisTierBuilder {
            urls: vec![url.into()],
            namespace: namespace.into(),
            lease: Duration::from_secs(5),
            timeout: Duration::from_millis(250),
            root_certificate: None,
        }
    }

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

impl RedisTierBuilder {
    /// Names another node of the same cluster, in case the first is down when the cache starts.
    pub fn seed(mut self, url: impl Into<String>) -> Self {
        self.urls.push(url.into());
        self
    }

    /// How long other instances wait for one that is loading a key, before one of them loads it
    /// too. Set it above your slowest usual load. The default is five seconds.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    /// How long a command may take before the cache goes on without Redis. The default is 250 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Trusts the certificates in this PEM text for TLS, in place of the system's.
    pub fn root_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.root_certificate = Some(pem.into());
        self
    }

    /// Makes a first attempt to connect, and leaves a task on this runtime to keep the tier
    /// connected. A server that is down is not an error.
    ///
    /// # Errors
    ///
    /// A setting is not valid, or the server answers and the password, the user's permissions or
    /// the server's certificate will not do.
    pub async fn connect(self) -> Result<RedisTier, TierError> {
        if self.lease.is_zero() || self.timeout.is_zero() {
            return Err(TierError::settings(
                "the Redis tier's lease and timeout must be above zero",
            ));
        }
        let connector = Connector::new(&self)?;
        let database = connector.seeds[0]
            .get_connection_info()
            .redis_settings()
            .db();
        let names = Names::new(&self.namespace, database)?;
        let link = Arc::new(Link::new(names, connector, self.timeout, self.patience()));
        let (first, failure) = oneshot::channel();
        let supervisor = tokio::spawn(Supervisor::new(Arc::clone(&link)).run(first));
        let tier = RedisTier {
            link,
            lease: self.lease.min(CENTURY),
            supervisor,
        };
        if let Ok(error) = failure.await {
            if is_refusal(&error) {
                let message = format!(
                    "Redis cannot be used with this URL's credentials and certificates: {error}"
                );
                return Err(TierError::settings(message).with_source(error));
            }
            tracing::warn!(%error, "Redis is unavailable; the cache starts without it");
        }
        Ok(tier)
    }

    /// The time limit on connecting and on heartbeats, where giving up costs the local copies.
    fn patience(&self) -> Duration {
        self.timeout.clamp(Duration::from_secs(1), CENTURY)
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

/// Whether the server is there, and trying again with these settings would not help.
fn is_refusal(error: &RedisError) -> bool {
    matches!(error.kind(), ErrorKind::AuthenticationFailed | ErrorKind::InvalidClientConfig | ErrorKind::RESP3NotSupported)
        || matches!(error.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"))
        // The crate keeps rustls's error only as text.
        || error.to_string().contains("invalid peer certificate")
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

/// Leaves out the URLs, which may hold a password.
impl fmt::Debug for RedisTierBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTierBuilder")
            .field("namespace", &self.namespace)
            .field("lease", &self.lease)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
