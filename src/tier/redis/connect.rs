//! Opening connections, and asking a server what it is.

use std::{collections::HashMap, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, ProtocolVersion, RedisResult, TlsCertificates, Value,
    aio::MultiplexedConnection, cmd,
};

use super::{
    connection::Connection,
    errors::{broken, failed_handshake, misconfigured},
    slots::{ALL_SLOTS, Slots},
};
use crate::tier::error::TierError;

/// Opens connections with the user's credentials and certificates.
pub(super) struct Connector {
    pub(super) seeds: Vec<Client>,
    certificates: Option<TlsCertificates>,
    patience: Duration,
}

impl Connector {
    pub(super) fn new(
        urls: &[String],
        root: Option<Vec<u8>>,
        patience: Duration,
    ) -> Result<Self, TierError> {
        let certificates = root.map(|pem| TlsCertificates {
            client_tls: None,
            root_cert: Some(pem),
        });
        let mut connector = Self {
            seeds: Vec::new(),
            certificates,
            patience,
        };
        for url in urls {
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
            return Err(misconfigured(advice));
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

    /// A client for another node of `seed`'s cluster. A node that does not know its own address
    /// gives an empty host, and means the one it was reached by.
    pub(super) fn sibling(&self, seed: &Client, host: &str, port: u16) -> RedisResult<Client> {
        let info = seed.get_connection_info().clone();
        let mut address = info.addr().clone();
        match &mut address {
            ConnectionAddr::Tcp(own_host, own_port)
            | ConnectionAddr::TcpTls {
                host: own_host,
                port: own_port,
                ..
            } => {
                *own_port = port;
                if !host.is_empty() {
                    host.clone_into(own_host);
                }
            }
            _ => address = ConnectionAddr::Tcp(host.to_owned(), port),
        }
        self.client(info.set_addr(address))
    }

    /// Callers set their own time limits on replies.
    pub(super) fn config(&self) -> AsyncConnectionConfig {
        AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.patience))
            .set_response_timeout(None)
    }

    pub(super) async fn open(&self, client: &Client) -> RedisResult<MultiplexedConnection> {
        self.open_with(client, &self.config()).await
    }

    pub(super) async fn open_with(
        &self,
        client: &Client,
        config: &AsyncConnectionConfig,
    ) -> RedisResult<MultiplexedConnection> {
        let open = client.get_multiplexed_async_connection_with_config(config);
        let has_password = client
            .get_connection_info()
            .redis_settings()
            .password()
            .is_some();
        open.await
            .map_err(|error| failed_handshake(error, has_password))
    }

    pub(super) async fn open_with_clock(&self, client: &Client) -> RedisResult<Connection> {
        let connection = Connection::new(self.open(client).await?);
        connection.read_clock().await?;
        Ok(connection)
    }

    /// The primary of each range of slots, as one node of a cluster sees it.
    pub(super) async fn primaries(
        &self,
        node: &Client,
        mut connection: MultiplexedConnection,
    ) -> RedisResult<Vec<(Slots, Client)>> {
        let ranges: Vec<Vec<Value>> = cmd("CLUSTER")
            .arg("SLOTS")
            .query_async(&mut connection)
            .await?;
        let mut clients = HashMap::new();
        let mut primaries = Vec::new();
        for range in &ranges {
            if let [first, last, Value::Array(primary), ..] = &range[..]
                && let [host, port, ..] = &primary[..]
            {
                let host = Option::<String>::from_redis_value_ref(host)?.unwrap_or_default();
                let [first, last, port] = [first, last, port].map(u16::from_redis_value_ref);
                let client = clients
                    .entry((host, port?))
                    .or_insert_with_key(|(host, port)| self.sibling(node, host, *port));
                let slots = first?..=last?.min(*ALL_SLOTS.end());
                if !slots.is_empty() {
                    primaries.push((slots, client.clone()?));
                }
            }
        }
        if primaries.is_empty() {
            return Err(broken("the cluster serves no slots"));
        }
        Ok(primaries)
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

/// What a server says of itself.
pub(super) struct Server {
    pub(super) is_cluster: bool,
    is_sentinel: bool,
    is_replica: bool,
}

/// `HELLO` is open to every user, and is answered while the server loads or refuses writes. None of
/// that holds for `PING`, `ROLE` or `INFO`.
pub(super) async fn hello(mut connection: MultiplexedConnection) -> RedisResult<Server> {
    let fields: HashMap<String, Value> = cmd("HELLO").arg(3).query_async(&mut connection).await?;
    let says = |field, word: &[u8]| matches!(fields.get(field), Some(Value::BulkString(said)) if said == word);
    Ok(Server {
        is_cluster: says("mode", b"cluster"),
        is_sentinel: says("mode", b"sentinel"),
        is_replica: says("role", b"replica"),
    })
}

impl Server {
    pub(super) fn check_is_primary(&self) -> RedisResult<()> {
        if self.is_sentinel {
            Err(misconfigured(
                "the address is a Sentinel's, and the tier needs the primary's",
            ))
        } else if self.is_replica && self.is_cluster {
            Err(broken("the node has become a replica"))
        } else if self.is_replica {
            Err(misconfigured(
                "the address is a read-only replica's, and the tier needs the primary's",
            ))
        } else {
            Ok(())
        }
    }
}
