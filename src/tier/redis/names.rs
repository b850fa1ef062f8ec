//! The names of keys and of the channel, and what this process says and hears on it.

use super::message::Message;
use crate::tier::{TierError, Watcher, record::unique};

/// No namespace's prefix begins another's, and none holds a character that means something in a
/// pattern or to a cluster.
pub(super) struct Names {
    prefix: String,
    pub(super) channel: String,
    /// Tells this tier's own messages from the others'.
    sender: [u8; 8],
}

impl Names {
    pub(super) fn new(namespace: &str, database: i64) -> Result<Self, TierError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if namespace.is_empty() || !namespace.bytes().all(allowed) {
            return Err(TierError::settings(format!(
                "the Redis namespace {namespace:?} must be one or more ASCII letters, digits, '.', '_' or '-'"
            )));
        }
        Ok(Self {
            prefix: format!("samovar:{namespace}:"),
            // A channel is common to all of a server's databases.
            channel: format!("samovar:{namespace}:{database}"),
            sender: unique().to_le_bytes(),
        })
    }

    pub(super) fn key(&self, key: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), key].concat()
    }

    pub(super) fn pattern(&self) -> String {
        format!("{}*", self.prefix)
    }

    pub(super) fn changed(&self, key: &[u8]) -> Vec<u8> {
        Message {
            sender: self.sender,
            key: Some(key),
        }
        .encode()
    }

    pub(super) fn cleared(&self) -> Vec<u8> {
        Message {
            sender: self.sender,
            key: None,
        }
        .encode()
    }

    pub(super) fn deliver(&self, message: &[u8], watcher: &Watcher) {
        match Message::decode(message) {
            Some(Message { sender, .. }) if sender == self.sender => {}
            Some(Message { key: Some(key), .. }) => watcher.changed(key),
            // A message from a later release could mean anything, and this is always safe.
            _ => watcher.cleared(),
        }
    }
}
