//! The keys whose hashes are low enough, and a miniature of each size that sees only those.

use super::estimate::{SIZES, Tally, limits};
use super::miniature::{Miniature, Profile};
use crate::clock::Nanos;
use crate::column::reserve_one;
use crate::policy::{EntryId, PolicyKind};
use foldhash::HashMap;

/// The most keys that the miniatures hold together. The one of the cache's own size then has about
/// a thousand, which keeps the error under a point.
const MAX_KEYS: usize = 7000;
/// With fewer keys than this, a sample whose largest miniature is full is widened.
const MIN_KEYS: usize = MAX_KEYS / 3;

struct Key {
    hash: u32,
    profile: Profile,
    /// Whether the real cache has missed it since it was last written.
    missed: bool,
}

impl Key {
    /// Sampled hashes are all low, and a policy needs every bit to vary.
    fn spread_hash(&self) -> u32 {
        fastrand::Rng::with_seed(self.hash.into()).u32(..)
    }
}

/// Each key in `ids` is held by some miniature, and its hash is at most `threshold`.
pub(super) struct Sample {
    miniatures: [Miniature; SIZES],
    ids: HashMap<u32, EntryId>,
    keys: Vec<Key>,
    vacant: Vec<EntryId>,
    /// Keys that some miniature has let go of. Empty between calls; kept for its capacity.
    dropped: Vec<EntryId>,
    threshold: u32,
    limit: u64,
    /// Stands in for the profile of a key that the real cache holds and no miniature does.
    latest: Profile,
    /// Whether any value has had a deadline.
    timed: bool,
}

impl Sample {
    pub(super) fn new(kind: PolicyKind, limit: u64) -> Self {
        let mut sample = Self {
            miniatures: std::array::from_fn(|_| Miniature::new(kind)),
            ids: HashMap::default(),
            keys: Vec::new(),
            vacant: Vec::new(),
            dropped: Vec::new(),
            threshold: u32::MAX,
            limit,
            latest: Profile::PLAIN,
            timed: false,
        };
        sample.scale();
        sample
    }

    pub(super) fn threshold(&self) -> u32 {
        self.threshold
    }

    pub(super) fn limit(&self) -> u64 {
        self.limit
    }

    /// Whether calls need the time.
    pub(super) fn is_timed(&self) -> bool {
        self.timed
    }

    fn rate(&self) -> f64 {
        (f64::from(self.threshold) + 1.0) / (f64::from(u32::MAX) + 1.0)
    }

    fn scale(&mut self) {
        let rate = self.rate();
        for (miniature, limit) in self.miniatures.iter_mut().zip(limits(self.limit)) {
            miniature.scale(limit, rate);
        }
    }

    pub(super) fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
        self.scale();
        self.settle();
    }

    /// Looks a key up, which the real cache has `found` or not. Returns a tally of one request,
    /// with all the misses that it stands for.
    pub(super) fn request(&mut self, hash: u32, found: bool, now: Nanos) -> Tally {
        if hash > self.threshold {
            return Tally::default();
        }
        self.expire(now);
        let stands_for = 1.0 / self.rate();
        let mut tally = Tally {
            requests: 1.0,
            misses: [stands_for; SIZES],
            real_misses: if found { 0.0 } else { stands_for },
        };
        let id = self.ids.get(&hash).copied();
        let Some(id) = id.or_else(|| found.then(|| self.add(hash))) else {
            return tally;
        };
        let key = &mut self.keys[id as usize];
        key.missed = !found;
        let mut has_grown = false;
        for (miniature, misses) in self.miniatures.iter_mut().zip(&mut tally.misses) {
            if miniature.holds(id) {
                miniature.hit(id, &key.profile, now);
                *misses = 0.0;
            } else if found {
                // Where the real cache missed too, its write will follow, if there is a value.
                miniature.write(id, key.spread_hash(), &key.profile, now);
                has_grown = true;
            }
        }
        if has_grown {
            self.dropped.push(id);
            self.settle();
        }
        tally
    }

    /// Follows a write. If that fills a miss, the miniatures that did not miss keep their value,
    /// unless the cache `refreshes` values as they are read.
    pub(super) fn write(&mut self, hash: u32, profile: Profile, refreshes: bool, now: Nanos) {
        if hash > self.threshold {
            return;
        }
        self.timed |= profile.expires();
        self.expire(now);
        self.latest = profile;
        let id = self.ids.get(&hash).copied();
        let id = id.unwrap_or_else(|| self.add(hash));
        let key = &mut self.keys[id as usize];
        key.profile = profile;
        let replaces = !std::mem::take(&mut key.missed) || refreshes;
        for miniature in &mut self.miniatures {
            if replaces || !miniature.holds(id) {
                miniature.write(id, key.spread_hash(), &profile, now);
            }
        }
        self.dropped.push(id);
        self.settle();
    }

    pub(super) fn contains(&self, hash: u32) -> bool {
        self.ids.contains_key(&hash)
    }

    pub(super) fn remove(&mut self, hash: u32) {
        if let Some(id) = self.ids.remove(&hash) {
            self.miniatures.iter_mut().for_each(|it| it.remove(id));
            self.vacant.push(id);
        }
    }

    /// Removes the keys whose hashes are at least `least`, in an order that repeats.
    pub(super) fn remove_from(&mut self, least: u32) {
        for id in 0..self.keys.len() {
            let hash = self.keys[id].hash;
            if hash >= least {
                self.remove(hash);
            }
        }
    }

    fn add(&mut self, hash: u32) -> EntryId {
        let key = Key {
            hash,
            profile: self.latest,
            missed: false,
        };
        let id = self.vacant.pop().unwrap_or(self.keys.len() as EntryId);
        if let Some(vacant) = self.keys.get_mut(id as usize) {
            *vacant = key;
        } else {
            reserve_one(&mut self.keys);
            self.keys.push(key);
        }
        self.ids.insert(hash, id);
        id
    }

    fn expire(&mut self, now: Nanos) {
        if self.timed {
            for miniature in &mut self.miniatures {
                miniature.expire(now, &mut self.dropped);
            }
            self.forget_dropped();
        }
    }

    fn forget_dropped(&mut self) {
        while let Some(id) = self.dropped.pop() {
            if !self.miniatures.iter().rev().any(|it| it.holds(id))
                && self.ids.remove(&self.keys[id as usize].hash).is_some()
            {
                self.vacant.push(id);
            }
        }
    }

    /// Brings each miniature within its capacity, and the sample within its bounds.
    fn settle(&mut self) {
        let mut largest_is_full = false;
        for miniature in &mut self.miniatures {
            let before = self.dropped.len();
            self.dropped
                .extend(std::iter::from_fn(|| miniature.evict()));
            largest_is_full = self.dropped.len() > before;
        }
        self.forget_dropped();
        if self.ids.len() > MAX_KEYS {
            self.threshold -= self.threshold.div_ceil(8);
            self.remove_from(self.threshold + 1);
            self.scale();
        } else if largest_is_full && self.ids.len() < MIN_KEYS && self.threshold < u32::MAX {
            self.threshold = self.threshold.saturating_mul(2).saturating_add(1);
            self.scale();
        }
    }

    #[cfg(test)]
    pub(super) fn validate(&self) {
        assert_eq!(self.ids.len() + self.vacant.len(), self.keys.len());
        assert!(self.keys.len() <= MAX_KEYS + 1);
        for (&hash, &id) in &self.ids {
            assert!(hash <= self.threshold && self.keys[id as usize].hash == hash);
            assert!(self.miniatures.iter().any(|it| it.holds(id)));
        }
        for &id in &self.vacant {
            assert!(!self.miniatures.iter().any(|it| it.holds(id)));
        }
    }
}
