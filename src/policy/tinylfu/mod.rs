//! W-TinyLFU, after Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission
//! Policy". `docs/eviction.md` describes this variant and where it departs from the paper.

mod admission;
mod age;
mod ghosts;
mod policy;
mod record;
mod sketch;
mod window;

pub(super) use policy::WTinyLfu;

/// Maps a hash evenly on to `0..slots`, by its high bits.
#[inline]
fn slot_of(hash: u32, slots: usize) -> usize {
    ((u64::from(hash) * slots as u64) >> 32) as usize
}
