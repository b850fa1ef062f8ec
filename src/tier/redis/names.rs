//! The names of keys and of the channel, and what this process says and hears on it.

use super::{
    message::Message,
    slots::{Slots, slot_of},
};
use crate::tier::{
    error::{TierError, TierErrorKind},
    format::{key, version::unique},
    watcher::Watcher,
};

/// A name goes into commands that share a connection, several times over, so it must stay well
/// within the least that a server can be set to take.
const MAX_NAME: usize = 256 << 10;

/// Where a key's entry is.
pub(super) struct Place<'a> {
    pub(super) name: &'a [u8],
    /// The hash. A key with a long name is kept in the one that format 1 uses for it, so that the
    /// changes of an instance of that format reach it.
    pub(super) key: Vec<u8>,
    /// What its fields' names end in, to keep it from the other keys in that hash.
    pub(super) suffix: &'a [u8],
}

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

    pub(super) fn place<'a>(&self, name: &'a [u8]) -> Result<Place<'a>, TierError> {
        if name.len() > MAX_NAME {
            let size = name.len();
            let message =
                format!("a key of {size} bytes is over the Redis tier's limit of {MAX_NAME}");
            return Err(TierError::new(TierErrorKind::TooLarge, message));
        }
        let (hash, suffix) = key::split(name).unwrap_or((name, &[]));
        Ok(Place {
            name,
            key: [self.prefix.as_bytes(), hash].concat(),
            suffix,
        })
    }

    /// A key of the namespace that no entry has, in one of these slots if there are any. It is text,
    /// since an error may quote it, and the client cannot read an error that is not UTF-8.
    pub(super) fn unused_key(&self, owned: &[Slots]) -> Vec<u8> {
        loop {
            let key = format!("{}unused-{:016x}", self.prefix, fastrand::u64(..)).into_bytes();
            let slot = slot_of(&key);
            if owned.is_empty() || owned.iter().any(|slots| slots.contains(&slot)) {
                return key;
            }
        }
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
