//! A load generator that costs little, so that what it measures is the server.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use axum::Router;
use axum::serve::ListenerExt;
use futures_util::future::try_join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

pub(crate) const CONNECTIONS: usize = 32;

pub(crate) struct Measurement {
    pub(crate) per_second: f64,
    pub(crate) p99: Duration,
}

/// Serves `app` on a free loopback port until the runtime ends.
pub(crate) async fn serve(app: Router) -> anyhow::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(address)
}

/// A request without a body, as it goes over the wire.
pub(crate) fn request(method: &str, path: &str) -> String {
    format!("{method} {path} HTTP/1.1\r\nhost: localhost\r\n\r\n")
}

/// Sends `requests` over [`CONNECTIONS`] connections, one at a time on each.
pub(crate) async fn drive(server: SocketAddr, requests: &[String]) -> anyhow::Result<Measurement> {
    ensure!(!requests.is_empty(), "there are no requests to send");
    let start = Instant::now();
    let shares = requests.chunks(requests.len().div_ceil(CONNECTIONS));
    let mut latencies = try_join_all(shares.map(|share| converse(server, share)))
        .await?
        .concat();
    let per_second = requests.len() as f64 / start.elapsed().as_secs_f64();
    latencies.sort_unstable();
    Ok(Measurement {
        per_second,
        p99: latencies[latencies.len() * 99 / 100],
    })
}

async fn converse(server: SocketAddr, requests: &[String]) -> anyhow::Result<Vec<Duration>> {
    let mut stream = BufReader::new(TcpStream::connect(server).await?);
    let (mut latencies, mut line, mut body) = (Vec::new(), String::new(), Vec::new());
    for request in requests {
        let sent = Instant::now();
        stream.write_all(request.as_bytes()).await?;
        line.clear();
        stream.read_line(&mut line).await?;
        ensure!(
            line.starts_with("HTTP/1.1 2") || line.starts_with("HTTP/1.1 3"),
            "{request:?} got {line:?}"
        );
        let mut length = None;
        while line != "\r\n" {
            line.clear();
            ensure!(
                stream.read_line(&mut line).await? > 0,
                "the server closed the connection"
            );
            if let Some(value) = line.strip_prefix("content-length:") {
                length = Some(value.trim().parse()?);
            }
        }
        body.resize(length.context("a response had no length")?, 0);
        stream.read_exact(&mut body).await?;
        latencies.push(sent.elapsed());
    }
    Ok(latencies)
}
