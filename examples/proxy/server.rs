//! The proxy: a hyper client behind the cache layer.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::header::{CONNECTION, HOST, TE, VIA};
use http::{HeaderMap, HeaderValue, StatusCode, Uri, Version};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use samovar::middleware::http::{HttpCache, HttpCacheBuilder, HttpCacheService};
use tokio::net::TcpListener;
use tower::{Layer, ServiceExt};

/// A caching reverse proxy.
#[derive(clap::Parser)]
pub(crate) struct Args {
    /// The address to serve on. Port 0 takes a free one.
    #[arg(long, value_name = "ADDR")]
    listen: SocketAddr,
    /// The origin, as http://host:port with an optional path prefix.
    #[arg(long, value_name = "URL")]
    upstream: Uri,
    #[command(flatten)]
    cache: CacheArgs,
    /// Keeps up to 1 GiB of responses in this folder, across restarts. Needs the feature `disk`.
    #[arg(long, value_name = "DIR")]
    disk: Option<PathBuf>,
    /// Shares responses and invalidations with the instances that use this Redis. Needs the feature `redis`.
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// How long Redis has to answer before the proxy goes on without it.
    #[arg(long, value_name = "MILLISECONDS", requires = "redis")]
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    redis_timeout: Option<u64>,
}

/// The flags that are settings of the cache.
#[derive(clap::Args)]
struct CacheArgs {
    /// The most memory for stored responses.
    #[arg(long, value_name = "BYTES", default_value_t = 256 << 20)]
    max_bytes: u64,
    /// The largest body that is stored. The default is 2 MiB.
    #[arg(long, value_name = "BYTES")]
    max_body_size: Option<u64>,
    /// The most memory for bodies on their way into the cache. The default is --max-bytes.
    #[arg(long, value_name = "BYTES")]
    max_buffered_bytes: Option<u64>,
    /// Obeys CDN-Cache-Control in place of Cache-Control and Expires (RFC 9213).
    #[arg(long)]
    cdn: bool,
    /// Obeys this field in the same way, ahead of CDN-Cache-Control. May be repeated.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    targeted_field: Vec<String>,
    /// Serves a response this long past its lifetime while the origin fails, unless it says otherwise.
    #[arg(long, value_name = "SECONDS")]
    stale_if_error: Option<u64>,
    /// Lets a response with s-maxage be served stale, which RFC 9111 forbids.
    #[arg(long)]
    allow_stale_with_s_maxage: bool,
    /// Removes this cookie from requests, so that they can use the cache. May end in *, and be repeated.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    ignore_cookie: Vec<String>,
    /// Removes this query parameter from requests. May end in *, and be repeated.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    ignore_query_parameter: Vec<String>,
    /// How long a fetch goes on after its client has left. The default is 60.
    #[arg(long, value_name = "SECONDS")]
    background_timeout: Option<u64>,
}

impl CacheArgs {
    fn builder(&self) -> HttpCacheBuilder {
        let mut builder = HttpCache::builder()
            .max_bytes(self.max_bytes)
            .targeted_fields(&self.targeted_field)
            .targeted_fields(self.cdn.then_some("CDN-Cache-Control"))
            .ignore_cookies(&self.ignore_cookie)
            .ignore_query_parameters(&self.ignore_query_parameter);
        if let Some(bytes) = self.max_body_size {
            builder = builder.max_body_size(bytes);
        }
        if let Some(bytes) = self.max_buffered_bytes {
            builder = builder.max_buffered_bytes(bytes);
        }
        if let Some(seconds) = self.stale_if_error {
            builder = builder.default_stale_if_error(Duration::from_secs(seconds));
        }
        if let Some(seconds) = self.background_timeout {
            builder = builder.background_timeout(Duration::from_secs(seconds));
        }
        if self.allow_stale_with_s_maxage {
            builder = builder.allow_stale_with_s_maxage();
        }
        builder
    }
}

impl Args {
    fn check(&self) -> anyhow::Result<()> {
        let upstream = &self.upstream;
        // Anything else is a user name, or a port that is out of range and would be taken for 80.
        let is_host_and_port = upstream.authority().is_some_and(|authority| {
            let port = authority.port().map(|port| format!(":{}", port.as_str()));
            authority.as_str() == authority.host().to_owned() + &port.unwrap_or_default()
        });
        ensure!(
            upstream.scheme_str() == Some("http") && is_host_and_port && upstream.query().is_none(),
            "--upstream must look like http://host:port, with a port under 65536 and no user name or query; this example has no TLS"
        );
        let tiers = [
            ("disk", self.disk.is_some(), cfg!(feature = "disk")),
            ("redis", self.redis.is_some(), cfg!(feature = "redis")),
        ];
        let wanted: Vec<_> = tiers
            .iter()
            .filter(|tier| tier.1)
            .map(|tier| tier.0)
            .collect();
        for (name, is_wanted, is_built) in tiers {
            ensure!(
                is_built || !is_wanted,
                "--{name} needs the feature `{name}`: run again with `cargo run --features http,{} --example proxy`",
                wanted.join(",")
            );
        }
        Ok(())
    }
}

#[derive(Clone)]
struct Proxy {
    /// Without a final slash.
    upstream: String,
    client: HttpCacheService<Client<HttpConnector, Body>>,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    args.check()?;
    let builder = args.cache.builder();
    #[cfg(any(feature = "disk", feature = "redis"))]
    let builder = match tiers(&args).await? {
        Some(tiers) => builder.tiers(tiers),
        None => builder,
    };
    let cache = builder.build()?;

    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(Duration::from_secs(10)));
    let proxy = Proxy {
        upstream: args.upstream.to_string().trim_end_matches('/').to_owned(),
        client: cache.layer(Client::builder(TokioExecutor::new()).build(connector)),
    };
    let listener = TcpListener::bind(args.listen)
        .await
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    println!("listening on http://{}", listener.local_addr()?);
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
    tokio::select! {
        served = axum::serve(listener, Router::new().fallback(forward).with_state(proxy)) => served?,
        stopped = told_to_stop() => stopped?,
    }
    #[cfg(any(feature = "disk", feature = "redis"))]
    cache.close().await?;
    Ok(())
}

/// Waits for Ctrl-C, or for a service manager's SIGTERM.
async fn told_to_stop() -> std::io::Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            interrupted = tokio::signal::ctrl_c() => interrupted,
        }
    }
    #[cfg(not(unix))]
    tokio::signal::ctrl_c().await
}

#[cfg(any(feature = "disk", feature = "redis"))]
async fn tiers(args: &Args) -> anyhow::Result<Option<samovar::tier::Tiers>> {
    let none = || samovar::tier::Tiers::new("proxy");
    let mut tiers = None;
    #[cfg(feature = "disk")]
    if let Some(dir) = &args.disk {
        let disk = samovar::tier::DiskTier::builder(dir, 1 << 30)
            .open()
            .await?;
        tiers = Some(tiers.unwrap_or_else(none).local(disk));
    }
    #[cfg(feature = "redis")]
    if let Some(url) = &args.redis {
        let mut redis = samovar::tier::RedisTier::builder(url, "samovar-proxy");
        if let Some(millis) = args.redis_timeout {
            redis = redis.timeout(Duration::from_millis(millis));
        }
        let redis = redis.connect().await?;
        tiers = Some(tiers.unwrap_or_else(none).shared(redis));
    }
    Ok(tiers)
}

/// Rewrites the request before the cache sees it, so that the key and `Vary` are those of the
/// request that the origin gets, and every instance agrees on them.
async fn forward(State(proxy): State<Proxy>, mut request: Request) -> Response {
    let path = request
        .uri()
        .path_and_query()
        .map(|path| path.as_str())
        .filter(|path| path.starts_with('/'));
    let Some(Ok(uri)) = path.map(|path| format!("{}{path}", proxy.upstream).parse()) else {
        return (
            StatusCode::BAD_REQUEST,
            "the request target is not a path\n",
        )
            .into_response();
    };
    *request.uri_mut() = uri;
    *request.version_mut() = Version::HTTP_11;
    let headers = request.headers_mut();
    let takes_trailers = headers.get(TE).is_some_and(|te| te == "trailers");
    remove_hop_by_hop(headers);
    headers.remove(HOST);
    headers.append(VIA, HeaderValue::from_static("1.1 samovar"));
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    match proxy.client.oneshot(request).await {
        Ok(mut response) => {
            remove_hop_by_hop(response.headers_mut());
            *response.version_mut() = Version::HTTP_11;
            response.map(Body::new)
        }
        Err(error) => {
            tracing::warn!("the upstream failed: {:#}", anyhow::Error::new(error));
            (StatusCode::BAD_GATEWAY, "the upstream did not answer\n").into_response()
        }
    }
}

/// RFC 9110, section 7.6.1.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lines: Vec<HeaderValue> = headers.get_all(CONNECTION).iter().cloned().collect();
    let listed = lines
        .iter()
        .flat_map(|line| line.to_str().unwrap_or_default().split(','));
    let always = [
        "connection",
        "keep-alive",
        "proxy-connection",
        "te",
        "transfer-encoding",
        "upgrade",
    ];
    for name in listed.chain(always) {
        headers.remove(name.trim());
    }
}
