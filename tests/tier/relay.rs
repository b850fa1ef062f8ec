//! An address on loopback in front of a test's own server. It can move, stall, lag and break.

use std::{sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
    task::{JoinHandle, JoinSet},
    time::sleep,
};

use crate::server::Server;

pub(crate) struct Relay {
    port: u16,
    faults: Arc<watch::Sender<Faults>>,
    task: JoinHandle<()>,
}

/// Connections are numbered as they are accepted.
#[derive(Clone, Copy, Default)]
struct Faults {
    target: u16,
    accepted: u64,
    requests_held_below: u64,
    replies_held_below: u64,
    cut_below: u64,
    holds_messages: bool,
    /// For each read of up to 64 KiB.
    delay: Duration,
}

impl Relay {
    pub(crate) async fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let faults = Arc::new(watch::Sender::new(Faults {
            target: server.port(),
            ..Faults::default()
        }));
        Self {
            port: listener.local_addr().unwrap().port(),
            task: tokio::spawn(accept(listener, Arc::clone(&faults))),
            faults,
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// For new connections only, as with a name in DNS.
    pub(crate) fn point_at(&self, server: &Server) {
        self.faults.send_modify(|now| now.target = server.port());
    }

    /// Holds up what clients send on the connections that are open now. New ones work.
    pub(crate) fn hold_requests(&self) {
        (self.faults).send_modify(|now| now.requests_held_below = now.accepted);
    }

    pub(crate) fn hold_replies(&self) {
        (self.faults).send_modify(|now| now.replies_held_below = now.accepted);
    }

    /// Holds up the next published message, and all that follows it on its connection.
    pub(crate) fn hold_messages(&self) {
        self.faults.send_modify(|now| now.holds_messages = true);
    }

    /// Holds up everything, on new connections too.
    pub(crate) fn stall(&self) {
        self.faults.send_modify(|now| {
            (now.requests_held_below, now.replies_held_below) = (u64::MAX, u64::MAX);
        });
    }

    pub(crate) fn delay(&self, delay: Duration) {
        self.faults.send_modify(|now| now.delay = delay);
    }

    /// Closes the open connections, and loses what they carry.
    pub(crate) fn cut(&self) {
        self.faults.send_modify(|now| now.cut_below = now.accepted);
    }

    /// Delivers what was held up, even if its sender has gone.
    pub(crate) fn heal(&self) {
        self.faults.send_modify(|now| {
            (now.requests_held_below, now.replies_held_below) = (0, 0);
            (now.delay, now.holds_messages) = (Duration::ZERO, false);
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, faults: Arc<watch::Sender<Faults>>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        let Faults {
            target,
            accepted: number,
            ..
        } = *faults.borrow();
        faults.send_modify(|now| now.accepted += 1);
        let mut faults = faults.subscribe();
        connections.spawn(async move {
            let Ok(server) = TcpStream::connect(("127.0.0.1", target)).await else {
                return;
            };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let ((requests, to_client), (replies, to_server)) =
                (client.into_split(), server.into_split());
            let up = carry(requests, to_server, faults.clone(), |now| {
                number >= now.requests_held_below
            });
            let down = carry(replies, to_client, faults.clone(), |now| {
                number >= now.replies_held_below
            });
            tokio::select! {
                _ = async { tokio::join!(up, down) } => {}
                _ = faults.wait_for(|now| number < now.cut_below) => {}
            }
        });
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut faults: watch::Receiver<Faults>,
    is_open: impl Fn(&Faults) -> bool,
) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let count = from.read(&mut buffer).await.unwrap_or(0);
        let is_message = buffer[..count]
            .windows(9)
            .any(|text| text == b"\nmessage\r");
        let may_pass = |now: &Faults| is_open(now) && !(is_message && now.holds_messages);
        let Ok(delay) = faults.wait_for(may_pass).await.map(|now| now.delay) else {
            return;
        };
        if !delay.is_zero() {
            sleep(delay).await;
        }
        if count == 0 || to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
}
