//! A tag as the tiers know it: a name of its own, under which its *token* is stored.
//!
//! A record lists its tags, each with the token that it had when the record was written, and counts
//! only while all of them still have those. So removing one token invalidates any number of records,
//! and a tier that evicts a token can cause a miss, but never bring a value back.

use super::{key::LONG, version::Version};

/// Follows [`LONG`]. In a key's long name, that byte is 0 or 1.
const TAG_NAME: u8 = 2;
/// The kind of a record's extension that holds its tags.
const EXTENSION: u8 = 1;

/// A record's tags, in order, with their tokens.
pub(crate) type Tokens<'a> = Vec<(&'a str, Version)>;

pub(crate) fn name(tag: &str) -> Vec<u8> {
    [LONG, &[TAG_NAME], tag.as_bytes()].concat()
}

pub(crate) fn from_name(name: &[u8]) -> Option<&str> {
    str::from_utf8(name.strip_prefix(LONG)?.strip_prefix(&[TAG_NAME])?).ok()
}

pub(super) fn encode(tokens: &Tokens<'_>) -> Vec<u8> {
    let pairs = tokens
        .iter()
        .map(|(tag, token)| (*tag, token.to_u64().to_le_bytes()));
    postcard::to_extend(&pairs.collect::<Vec<_>>(), vec![EXTENSION])
        .expect("strings and bytes always encode")
}

/// `None` if there is any other extension, which may put a condition on the value that this
/// release cannot check.
pub(super) fn decode(extensions: &[u8]) -> Option<Tokens<'_>> {
    let Some((&EXTENSION, list)) = extensions.split_first() else {
        return extensions.is_empty().then(Vec::new);
    };
    let (pairs, rest): (Vec<(&str, [u8; 8])>, _) = postcard::take_from_bytes(list).ok()?;
    let token = |(tag, bytes)| (tag, Version(u64::from_le_bytes(bytes)));
    rest.is_empty()
        .then(|| pairs.into_iter().map(token).collect())
}
