//! Finding the servers behind a URL, and opening connections to them.

use std::{collections::BTreeSet, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, ProtocolVersion, RedisResult, ServerErrorKind, TlsCertificates, Value,
    aio::MultiplexedConnection, cluster::ClusterClient, cluster_async::ClusterConnection, cmd,
};

use super::{RedisTierBuilder, scripts::Lua};
use crate::tier::TierError;

/// The hosts and ports of a cluster's primaries.
pub(super) type Primaries = BTreeSet<(String, u16)>;

/// Opens connections with the user's credentials and certificates.
pub(super) struct Connector {
    pub(super) seeds: Vec<Client>,
    certificates: Option<TlsCertificates>,
    patience: Duration,
}

/// The connection that carries reads and writes.
#[derive(Clone)]
pub(super) enum Commands {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connector {
    pub(super) fn new(settings: &RedisTierBuilder) -> Result<Self, TierError> {
        let root = settings.root_certificate.clone();
        let certificates = root.map(|pem| TlsCertificates {
            client_tls: None,
            root_cert: Some(pem),
        });
        let mut connector = Self {
            seeds: Vec::new(),
            certificates,
            patience: settings.patience(),
        };
        for url in &settings.urls {
            // The URL may hold a password, so the error does not repeat it.
            let seed = url
                .as_str()
                .into_connection_info()
                .and_then(|info| connector.client(info));
            let invalid =
                |error| TierError::settings(format!("cannot use this Redis URL: {error}"));
            connector.seeds.push(seed.map_err(invalid)?);
        }
        Ok(connector)
    }

    fn client(&self, info: ConnectionInfo) -> RedisResult<Client> {
        if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) && !has_tls_provider() {
            let advice =
                "TLS needs a provider: call rustls's `CryptoProvider::install_default` first";
            return Err((ErrorKind::InvalidClientConfig, advice).into());
        }
        let redis = info
            .redis_settings()
            .clone()
            .set_protocol(ProtocolVersion::RESP3);
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_redis_settings(redis).set_tcp_settings(tcp);
        match &self.certificates {
            Some(certificates) => Client::build_with_tls(info, certificates.clone()),
            None => Client::open(info),
        }
    }

    /// A client for another node of `seed`'s cluster.
    pub(super) fn sibling(
        &self,
        seed: &Client,
        (host, port): (String, u16),
    ) -> RedisResult<Client> {
        let info = seed.get_connection_info().clone();
        let address = match info.addr().clone() {
            ConnectionAddr::TcpTls {
                insecure,
                tls_params,
                ..
            } => ConnectionAddr::TcpTls {
                host,
                port,
                insecure,
                tls_params,
            },
            _ => ConnectionAddr::Tcp(host, port),
        };
        self.client(info.set_addr(address))
    }

    /// Callers set their own time limits on replies.
    pub(super) fn config(&self) -> AsyncConnectionConfig {
        AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.patience))
            .set_response_timeout(None)
    }

    pub(super) async fn open(&self, client: &Client) -> RedisResult<MultiplexedConnection> {
        client
            .get_multiplexed_async_connection_with_config(&self.config())
            .await
    }

    pub(super) async fn open_cluster(&self, nodes: &[Client]) -> RedisResult<Commands> {
        let mut builder =
            ClusterClient::builder(nodes.iter().map(|node| node.get_connection_info().clone()))
                .connection_timeout(self.patience)
                .response_timeout(self.patience)
                .tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true))
                // Enough to follow a slot that is moving.
                .retries(4)
                .min_retry_wait(5)
                .max_retry_wait(50);
        if let Some(certificates) = &self.certificates {
            builder = builder.certs(certificates.clone());
        }
        builder
            .build()?
            .get_async_connection()
            .await
            .map(Commands::Cluster)
    }
}

/// rustls panics if the program links two providers and has chosen neither.
#[allow(
    deprecated,
    reason = "this is the call that the `redis` crate will make"
)]
fn has_tls_provider() -> bool {
    std::panic::catch_unwind(rustls::ClientConfig::builder).is_ok()
}

/// `None` if the server is not part of a cluster.
pub(super) async fn primaries(
    node: &Client,
    connection: &mut MultiplexedConnection,
) -> RedisResult<Option<Primaries>> {
    // HELLO is open to every user, which CLUSTER and INFO are not.
    let hello: std::collections::HashMap<String, Value> =
        cmd("HELLO").arg(3).query_async(connection).await?;
    if !matches!(hello.get("mode"), Some(Value::BulkString(mode)) if mode == b"cluster") {
        return Ok(None);
    }
    let ranges: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;
    let mut primaries = Primaries::new();
    for range in ranges {
        if let Some(Value::Array(primary)) = range.get(2)
            && let [host, port, ..] = &primary[..]
        {
            let named =
                Option::<String>::from_redis_value_ref(host)?.filter(|host| !host.is_empty());
            // A node that does not know its own address means the one it was reached by.
            let host = match (named, node.get_connection_info().addr()) {
                (None, ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }) => {
                    host.clone()
                }
                (named, _) => named.unwrap_or_default(),
            };
            primaries.insert((host, u16::from_redis_value_ref(port)?));
        }
    }
    if primaries.is_empty() {
        return Err((
            ErrorKind::ClusterConnectionNotFound,
            "the cluster serves no slots",
        )
            .into());
    }
    Ok(Some(primaries))
}

impl Commands {
    pub(super) async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }

    /// Falls back on `EVAL`, which reaches the key's node alone, where `SCRIPT LOAD` needs them all.
    pub(super) async fn run<T: FromRedisValue>(
        &mut self,
        script: &Lua,
        key: &[u8],
        arguments: &[&[u8]],
    ) -> RedisResult<T> {
        let call = |verb, script: &str| {
            let mut command = cmd(verb);
            command.arg(script).arg(1).arg(key).arg(arguments);
            command
        };
        match self.query(&call("EVALSHA", &script.digest)).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.query(&call("EVAL", script.source)).await
            }
            reply => reply,
        }
    }
}
