//! One primary: whether it can be heard, and whether it can be used.

use std::sync::Arc;

use parking_lot::Mutex;
use redis::{Client, RedisError, aio::MultiplexedConnection};
use tokio::sync::Notify;

use super::{connection::Connection, errors::is_reply};
use crate::tier::error::TierError;

/// Its two connections fail apart. Only the loss of the subscriber costs the cache its local
/// copies, since only then can a message have been missed.
pub(super) struct Node {
    pub(super) client: Client,
    /// Wakes its monitor.
    pub(super) trouble: Notify,
    state: Mutex<State>,
}

struct State {
    subscriber: Option<MultiplexedConnection>,
    /// The connection for commands, or why there is none.
    commands: Result<Arc<Connection>, TierError>,
}

fn unavailable(cause: impl std::fmt::Display) -> TierError {
    TierError::unavailable(format!("Redis is unavailable: {cause}"))
}

impl Node {
    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            trouble: Notify::new(),
            state: Mutex::new(State {
                subscriber: None,
                commands: Err(unavailable("not connected yet")),
            }),
        }
    }

    /// Fails at once while the node is out of use.
    pub(super) fn commands(&self) -> Result<Arc<Connection>, TierError> {
        self.state.lock().commands.clone()
    }

    pub(super) fn subscriber(&self) -> Option<MultiplexedConnection> {
        self.state.lock().subscriber.clone()
    }

    pub(super) fn resume(&self, commands: &Arc<Connection>) {
        self.state.lock().commands = Ok(Arc::clone(commands));
    }

    pub(super) fn subscribed(&self, subscriber: MultiplexedConnection) {
        self.state.lock().subscriber = Some(subscriber);
    }

    /// Has the monitor look into an error. If it is the connection's, later callers are spared the
    /// wait meanwhile.
    pub(super) fn failed(&self, connection: &Arc<Connection>, error: &RedisError) {
        let mut state = self.state.lock();
        if (state.commands.as_ref()).is_ok_and(|current| Arc::ptr_eq(current, connection)) {
            if !is_reply(error) {
                state.commands = Err(unavailable(error));
            }
            self.trouble.notify_one();
        }
    }

    pub(super) fn suspend(&self, cause: &RedisError) {
        self.state.lock().commands = Err(unavailable(cause));
    }

    pub(super) fn lost(&self, cause: &RedisError) {
        *self.state.lock() = State {
            subscriber: None,
            commands: Err(unavailable(cause)),
        };
    }
}
