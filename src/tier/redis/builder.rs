//! The Redis tier's settings, and its first attempt to connect.

use std::{fmt, sync::Arc, time::Duration};

use tokio::sync::oneshot;

use super::{
    CENTURY, RedisTier, connect::Connector, errors::is_misconfiguration, link::Link, names::Names,
    supervisor::Supervisor,
};
use crate::tier::error::TierError;

/// The settings of a [`RedisTier`].
///
/// ```no_run
/// use std::time::Duration;
/// use samovar::tier::RedisTier;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let redis = RedisTier::builder(std::env::var("REDIS_URL")?, "reports")
///     .lease(Duration::from_secs(30))
///     .timeout(Duration::from_millis(100))
///     .connect()
///     .await?;
/// # Ok(()) }
/// ```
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
    /// connected. A server that is down, still loading or refusing writes for now is not an error.
    ///
    /// # Errors
    ///
    /// A setting is not valid, or the server answers and cannot be used: it refuses the password, the
    /// database or a command that the tier needs, its certificate is not trusted, or it is a replica.
    pub async fn connect(self) -> Result<RedisTier, TierError> {
        if self.lease.is_zero() || self.timeout.is_zero() {
            return Err(TierError::settings(
                "the Redis tier's lease and timeout must be above zero",
            ));
        }
        let connector = Connector::new(&self.urls, self.root_certificate.clone(), self.patience())?;
        let database = connector.seeds[0]
            .get_connection_info()
            .redis_settings()
            .db();
        let names = Names::new(&self.namespace, database)?;
        let link = Arc::new(Link::new(
            names,
            connector,
            self.timeout.min(CENTURY),
            self.patience(),
        ));
        let (first, failure) = oneshot::channel();
        let supervisor = tokio::spawn(Supervisor::new(Arc::clone(&link)).run(first));
        let tier = RedisTier {
            link,
            lease: self.lease.min(CENTURY),
            supervisor,
        };
        match failure.await {
            Ok(error) if is_misconfiguration(&error) => {
                let message = format!("Redis cannot be used with these settings: {error}");
                Err(TierError::settings(message).with_source(error))
            }
            _ => Ok(tier),
        }
    }

    /// The time limit on connecting and on heartbeats, where giving up costs the local copies.
    fn patience(&self) -> Duration {
        self.timeout.clamp(Duration::from_secs(1), CENTURY)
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
