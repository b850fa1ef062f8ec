//! What more room is worth to a cache: the misses on keys it evicted, for the weight they had.
//!
//! Some keys come back just after they leave, and those of a loop only much later. So the evicted
//! keys are remembered to several depths, and the depth that pays best gives the worth.

/// The most keys remembered for one depth. A deeper table keeps a sample, chosen by hash.
const SLOTS: u32 = 512;
/// Each depth is 2 to this power times the one before.
const DEPTH_STRIDE: usize = 2;
/// Beyond this depth, too few bits of a hash are left to tell the sampled keys apart.
const MAX_DEPTH_BITS: u32 = 26;
/// The mean weight is of about this many evictions.
const WEIGHT_MEMORY: f64 = 256.0;
/// Evidence fades to 1/e in this many turnovers: about as fast as a cache can fill new room.
const EVIDENCE_MEMORY: f64 = 0.5;
/// The least and the greatest depth, as multiples of the entries that would fill the pool. A ghost
/// is overwritten at random, so a key that comes back after a whole pool needs a deeper table.
const DEPTHS: [f64; 2] = [1.0 / 32.0, 4.0];

#[derive(Clone, Copy, Default)]
struct Ghost {
    hash: u32,
    /// Zero in a vacant slot.
    weight: f32,
}

/// The first slots of a table of `depth`, in which a key overwrites whatever has its slot.
struct Level {
    /// A power of two.
    depth: u32,
    slots: Box<[Ghost]>,
    /// The sum of the weights in `slots`.
    held: f64,
    /// The ghosts that came back, and `held` summed over time. Both fade.
    returns: f64,
    exposure: f64,
}

impl Level {
    fn new(depth: u32) -> Self {
        Self {
            depth,
            slots: vec![Ghost::default(); depth.min(SLOTS) as usize].into(),
            held: 0.0,
            returns: 0.0,
            exposure: 0.0,
        }
    }

    fn slot(&mut self, hash: u32) -> Option<&mut Ghost> {
        self.slots.get_mut((hash & (self.depth - 1)) as usize)
    }
}

/// Allocates nothing until the first eviction, and about 20 KiB at most.
#[derive(Default)]
pub(super) struct Ghosts {
    levels: Vec<Level>,
    mean_weight: f64,
    evictions: f64,
    /// The weight evicted since a ghost last came back.
    unmissed: f64,
}

impl Ghosts {
    pub(super) fn mean_weight(&self) -> f64 {
        self.mean_weight
    }

    pub(super) fn unmissed(&self) -> f64 {
        self.unmissed
    }

    /// Remembers a key that was evicted from a pool of this `limit`.
    pub(super) fn evicted(&mut self, hash: u32, weight: u64, limit: u64) {
        let weight = weight as f32;
        self.unmissed += f64::from(weight);
        self.evictions = WEIGHT_MEMORY.min(self.evictions + 1.0);
        self.mean_weight += (f64::from(weight) - self.mean_weight) / self.evictions;
        if self.levels.is_empty() {
            self.fit(limit);
        }
        for level in &mut self.levels {
            if let Some(slot) = level.slot(hash) {
                let old = std::mem::replace(slot, Ghost { hash, weight });
                level.held += f64::from(weight) - f64::from(old.weight);
            }
        }
    }

    pub(super) fn missed(&mut self, hash: u32) {
        for level in &mut self.levels {
            if let Some(slot) = level.slot(hash)
                && slot.hash == hash
                && slot.weight > 0.0
            {
                level.held -= f64::from(std::mem::take(slot).weight);
                level.returns += 1.0;
                self.unmissed = 0.0;
            }
        }
    }

    /// Ends an epoch of `span` turnovers. Returns the hits that a unit of weight would earn in one.
    pub(super) fn end_epoch(&mut self, span: f64, limit: u64) -> f64 {
        if self.levels.is_empty() {
            return 0.0;
        }
        self.fit(limit);
        let fade = (-span / EVIDENCE_MEMORY).exp();
        let mut worth = 0.0_f64;
        for level in &mut self.levels {
            level.exposure = level.exposure * fade + level.held.max(0.0) * span;
            // Discounted by the error of a count, or the best of several would mostly be luck.
            let returns = level.returns - level.returns.sqrt();
            worth = worth.max(returns / (level.exposure + self.mean_weight * span));
            level.returns *= fade;
        }
        worth
    }

    /// Keeps the depths in step with the number of this cache's entries that would fill the pool.
    fn fit(&mut self, limit: u64) {
        let entries = limit as f64 / self.mean_weight.max(1.0);
        let bits = |depth: f64| (depth as u64).max(1).ilog2().min(MAX_DEPTH_BITS);
        let [least, most] = DEPTHS.map(|depth| bits(entries * depth));
        // A depth that has only just left the range stays, in case the mean weight wavers.
        let near = least.saturating_sub(1)..=most + 1;
        self.levels
            .retain(|level| near.contains(&level.depth.ilog2()));
        for bits in (0..=most)
            .step_by(DEPTH_STRIDE)
            .filter(|&bits| bits >= least)
        {
            if self.levels.iter().all(|level| level.depth != 1 << bits) {
                self.levels.push(Level::new(1 << bits));
            }
        }
    }
}
