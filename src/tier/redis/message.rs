//! A change, as it is published. `docs/formats.md` gives the layout.

use crate::tier::format::key::LONG;

const CHANGED: u8 = b'K';
/// An instance of format 1 takes it for a clear, which is the only way for it to drop the key.
const CHANGED_LONG: u8 = b'N';
const CLEARED: u8 = b'C';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tier) struct Message<'a> {
    pub(in crate::tier) sender: [u8; 8],
    /// `None` stands for every key.
    pub(in crate::tier) key: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    pub(in crate::tier) fn encode(self) -> Vec<u8> {
        let (kind, key) = match self.key {
            Some(key) if key.starts_with(LONG) => (CHANGED_LONG, key),
            Some(key) => (CHANGED, key),
            None => (CLEARED, &[][..]),
        };
        [&[kind][..], &self.sender, key].concat()
    }

    /// `None` for one that this release does not send.
    pub(in crate::tier) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&[kind, sender @ ..], rest) = bytes.split_first_chunk::<9>()?;
        let key = match (kind, rest) {
            (CHANGED, key) if !key.starts_with(LONG) => Some(key),
            (CHANGED_LONG, key) if key.starts_with(LONG) => Some(key),
            (CLEARED, []) => None,
            _ => return None,
        };
        Some(Self { sender, key })
    }
}
