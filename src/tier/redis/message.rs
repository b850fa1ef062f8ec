//! A change, as it is published. `docs/formats.md` gives the layout.

const CHANGED: u8 = b'K';
const CLEARED: u8 = b'C';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tier) struct Message<'a> {
    pub(in crate::tier) sender: [u8; 8],
    /// `None` stands for every key.
    pub(in crate::tier) key: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    pub(in crate::tier) fn encode(self) -> Vec<u8> {
        let (kind, key) = self.key.map_or((CLEARED, &[][..]), |key| (CHANGED, key));
        [&[kind][..], &self.sender, key].concat()
    }

    /// `None` for one that this release does not send.
    pub(in crate::tier) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&[kind, sender @ ..], rest) = bytes.split_first_chunk::<9>()?;
        let key = match (kind, rest) {
            (CHANGED, key) => Some(key),
            (CLEARED, []) => None,
            _ => return None,
        };
        Some(Self { sender, key })
    }
}
