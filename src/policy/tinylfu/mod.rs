//! W-TinyLFU, after Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission
//! Policy". `docs/eviction.md` describes this variant and where it departs from the paper.

mod admission;
mod age;
mod ghosts;
mod mean;
mod policy;
mod record;
mod sketch;
mod timings;
mod value;
mod window;

/// For entries that all cost the same for their weight. It has one class, and no code for values.
pub(super) type ByUse = policy::WTinyLfu<{ record::queues(1) }>;
/// For entries that differ in value.
pub(super) type ByValue = policy::WTinyLfu<{ record::queues(value::CLASSES) }>;

/// Maps a hash evenly on to `0..slots`, by its high bits.
#[inline]
fn slot_of(hash: u32, slots: usize) -> usize {
    ((u64::from(hash) * slots as u64) >> 32) as usize
}
