//! How often each key has been asked for lately: a count-min sketch that ages.

/// The most that a 4-bit counter holds.
const MAX_FREQUENCY: u8 = 15;
/// Sixteen counters for each entry held.
const ENTRIES_PER_BLOCK: usize = 8;
/// Accesses between two halvings, for each entry held.
const SAMPLE_PER_ENTRY: usize = 10;

/// One cache line: four rows of 32 counters, two to a byte.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Block([u8; 64]);

/// Estimates a key's recent accesses, never too low, from the least of its four counters.
#[derive(Default)]
pub(super) struct Sketch {
    blocks: Vec<Block>,
    additions: usize,
}

/// The byte and the shift of a key's counter in each row of its block.
#[inline]
fn counters(hash: u32) -> [(usize, u32); 4] {
    let bits = (u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
    [0, 1, 2, 3].map(|row| {
        let column = bits >> (8 * row);
        (16 * row + (column & 15) as usize, column >> 2 & 4)
    })
}

impl Sketch {
    /// Makes room to tell apart the keys of a cache of `entries`. Must precede any other call.
    #[inline]
    pub(super) fn fit(&mut self, entries: usize) {
        if entries * 2 >= self.blocks.len() * ENTRIES_PER_BLOCK * 3 {
            self.grow(entries.div_ceil(ENTRIES_PER_BLOCK).max(1));
        }
    }

    #[cold]
    fn grow(&mut self, blocks: usize) {
        if self.blocks.is_empty() {
            self.blocks = vec![Block([0; 64]); blocks];
            return;
        }
        let factor = blocks.div_ceil(self.blocks.len());
        let copy = |index| self.blocks[index / factor];
        self.blocks = (0..self.blocks.len() * factor).map(copy).collect();
    }

    #[inline]
    fn block_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.blocks.len() as u64) >> 32) as usize
    }

    #[inline]
    pub(super) fn frequency(&self, hash: u32) -> u8 {
        let block = &self.blocks[self.block_of(hash)].0;
        let counts = counters(hash).map(|(byte, shift)| block[byte] >> shift & MAX_FREQUENCY);
        counts.into_iter().fold(MAX_FREQUENCY, u8::min)
    }

    /// Adds accesses, raising no counter beyond the key's new estimate.
    #[inline]
    pub(super) fn add(&mut self, hash: u32, accesses: u8) {
        let frequency = (self.frequency(hash) + accesses).min(MAX_FREQUENCY);
        let index = self.block_of(hash);
        let block = &mut self.blocks[index].0;
        for (byte, shift) in counters(hash) {
            block[byte] += frequency.saturating_sub(block[byte] >> shift & MAX_FREQUENCY) << shift;
        }
        self.additions += usize::from(accesses);
        if self.additions >= self.blocks.len() * ENTRIES_PER_BLOCK * SAMPLE_PER_ENTRY {
            self.halve();
        }
    }

    #[cold]
    fn halve(&mut self) {
        for byte in self.blocks.iter_mut().flat_map(|block| &mut block.0) {
            *byte = *byte >> 1 & 0x77;
        }
        self.additions /= 2;
    }
}
