//! How much of the log is promised. `docs/formats.md` gives the layout.

/// Vouches for the log. Without one, the log is deleted unread.
///
/// fjall cuts a damaged journal short without a word, which would undo removals. A log that ends
/// before `next` gives that away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tier) struct Checkpoint {
    /// Entries below this number have been evicted or cleared.
    pub(in crate::tier) floor: u64,
    /// Every entry below this number has been written.
    pub(in crate::tier) next: u64,
    /// The limit that the log was created with.
    pub(in crate::tier) max_bytes: u64,
}

impl Checkpoint {
    pub(in crate::tier) fn encode(self) -> Vec<u8> {
        let mut bytes = [self.floor, self.next, self.max_bytes]
            .map(u64::to_le_bytes)
            .concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// `None` if it is damaged.
    pub(in crate::tier) fn decode(bytes: &[u8]) -> Option<Self> {
        let ([floor, next, max_bytes], _) = bytes.as_chunks() else {
            return None;
        };
        let [floor, next, max_bytes] = [*floor, *next, *max_bytes].map(u64::from_le_bytes);
        let checkpoint = Self {
            floor,
            next,
            max_bytes,
        };
        (floor <= next && checkpoint.encode() == bytes).then_some(checkpoint)
    }
}
