//! What a trace is made of.

use std::sync::Arc;
use std::time::Duration;

/// A requested key. Two keys are equal exactly when they are spelt alike, so `007` is not `7`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    Number(u64),
    Word(Arc<str>),
}

impl Key {
    pub(super) fn new(text: &str) -> Self {
        plain_number(text).map_or_else(|| Self::Word(text.into()), Self::Number)
    }
}

/// One request, with what the log says of its value.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) key: Key,
    /// At least 1, since the cache never evicts an entry that weighs nothing.
    pub(crate) weight: u64,
    /// How long the key takes to load, if the log says.
    pub(crate) cost: Option<Duration>,
}

impl From<Key> for Request {
    fn from(key: Key) -> Self {
        Self {
            key,
            weight: 1,
            cost: None,
        }
    }
}

/// Parses only the one spelling that a number prints as.
pub(super) fn plain_number(word: &str) -> Option<u64> {
    let plain = word == "0" || !word.starts_with(['0', '+']);
    word.parse().ok().filter(|_| plain)
}
