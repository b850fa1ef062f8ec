//! How often each key was asked for lately: Cormode and Muthukrishnan's count-min sketch, ageing.

use super::slot_of;

/// The most that a 4-bit counter holds.
const MAX_FREQUENCY: u8 = 15;
/// Sixteen counters, eight bytes, for each entry held.
const ENTRIES_PER_BLOCK: usize = 8;
/// The sum of accesses, for each entry held, at which all counters are halved. A key that earns
/// an average share of the hits then just about fills its counter.
const SAMPLE_PER_ENTRY: usize = 20;

/// One cache line: four rows of 32 counters, two to a byte.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Block([u8; 64]);

/// Estimates a key's recent accesses, never too low, as the least of its four counters.
#[derive(Default)]
pub(super) struct Sketch {
    blocks: Vec<Block>,
    accesses: usize,
    sample: usize,
}

/// The byte and the shift of a key's counter in each row of its block.
#[inline]
fn counters(hash: u32) -> [(usize, u32); 4] {
    // The keys of a block share the high bits of their hashes, so spread the low ones.
    let bits = (u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
    let counter = |row: usize| {
        let column = bits >> (8 * row);
        (16 * row + (column & 15) as usize, column >> 2 & 4)
    };
    [counter(0), counter(1), counter(2), counter(3)]
}

impl Block {
    #[inline]
    fn counts(&self, counters: [(usize, u32); 4]) -> [u8; 4] {
        let count = |row: usize| self.0[counters[row].0] >> counters[row].1 & MAX_FREQUENCY;
        [count(0), count(1), count(2), count(3)]
    }
}

#[inline]
fn least([a, b, c, d]: [u8; 4]) -> u8 {
    a.min(b).min(c.min(d))
}

impl Sketch {
    /// Follows a cache of `entries`, keeping every estimate. Must precede any other call.
    pub(super) fn fit(&mut self, entries: usize) {
        self.sample = entries.max(1).saturating_mul(SAMPLE_PER_ENTRY);
        let wanted = entries.div_ceil(ENTRIES_PER_BLOCK).max(1);
        let held = self.blocks.len();
        if held == 0 {
            self.blocks = vec![Block([0; 64]); wanted];
        } else if wanted > held + held / 2 {
            // Growing by a whole factor sends each key to one of the copies of its block.
            let factor = wanted.div_ceil(held);
            let copy = |index| self.blocks[index / factor];
            self.blocks = (0..held * factor).map(copy).collect();
        }
    }

    #[inline]
    pub(super) fn frequency(&self, hash: u32) -> u8 {
        least(self.blocks[slot_of(hash, self.blocks.len())].counts(counters(hash)))
    }

    /// Adds accesses and returns the new estimate. No counter is raised beyond that estimate,
    /// which keeps the error from collisions small.
    #[inline(always)]
    pub(super) fn add(&mut self, hash: u32, accesses: u8) -> u8 {
        if self.accesses >= self.sample {
            self.halve();
        }
        self.accesses += usize::from(accesses);
        let index = slot_of(hash, self.blocks.len());
        let block = &mut self.blocks[index];
        let counters = counters(hash);
        let counts = block.counts(counters);
        let frequency = least(counts).saturating_add(accesses).min(MAX_FREQUENCY);
        for row in 0..4 {
            let (byte, shift) = counters[row];
            block.0[byte] += frequency.saturating_sub(counts[row]) << shift;
        }
        frequency
    }

    #[cold]
    fn halve(&mut self) {
        for block in &mut self.blocks {
            block.0 = block.0.map(|pair| pair >> 1 & 0x77);
        }
        self.accesses /= 2;
    }
}
