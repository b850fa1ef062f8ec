//! The names of keys and of the channel, and the messages sent on it.

use crate::tier::{TierError, Watcher, record::unique};

const CHANGED: u8 = b'K';
const CLEARED: u8 = b'C';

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
        [&[CHANGED][..], &self.sender, key].concat()
    }

    pub(super) fn cleared(&self) -> Vec<u8> {
        [&[CLEARED][..], &self.sender].concat()
    }

    pub(super) fn deliver(&self, message: &[u8], watcher: &Watcher) {
        match message.split_at_checked(1 + self.sender.len()) {
            Some((head, _)) if head[1..] == self.sender => {}
            Some(([CHANGED, ..], key)) => watcher.changed(key),
            // A message from a later release could mean anything, and this is always safe.
            _ => watcher.cleared(),
        }
    }
}
