//! A cluster's hash slots. A single server is taken to own them all.

use std::ops::RangeInclusive;

pub(super) type Slots = RangeInclusive<u16>;

pub(super) const ALL_SLOTS: Slots = 0..=16_383;

/// As the cluster specification has it: a key with a `{tag}` is placed by the tag alone.
pub(super) fn slot_of(key: &[u8]) -> u16 {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        let close = rest.iter().position(|&byte| byte == b'}')?;
        (close > 0).then(|| &rest[..close])
    });
    crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)) & ALL_SLOTS.end()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        assert_eq!(slot_of(b"a{{b}}"), slot_of(b"{b"));
        assert_ne!(slot_of(b"a{}{123456789}"), 0x31c3);
    }
}
