//! The keys that were in a failed `load_all`, any of which may be what made it fail.

use crate::sync::Mutex;
use crate::table::ids::KeyHash;
use foldhash::HashMap;

/// Past this many suspects, all are forgotten.
const CAPACITY: usize = 10_000;

/// After an inquiry in which every call failed, this many more are left out: it is an outage.
const PAUSE: u32 = 15;

/// How the call that a key was in failed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Charge {
    Failed,
    TimedOut,
}

#[derive(Default)]
pub(super) struct Suspects(Mutex<State>);

#[derive(Default)]
struct State {
    keys: HashMap<KeyHash, Charge>,
    pause: u32,
}

impl Suspects {
    pub(super) fn charges(&self, keys: impl Iterator<Item = KeyHash>) -> Vec<Option<Charge>> {
        let state = self.0.lock();
        keys.map(|key| state.keys.get(&key).copied()).collect()
    }

    pub(super) fn accuse(&self, keys: impl Iterator<Item = KeyHash>, charge: Charge) {
        let mut state = self.0.lock();
        if state.keys.len() > CAPACITY {
            state.keys.clear();
        }
        state.keys.extend(keys.map(|key| (key, charge)));
    }

    /// Hears that a call for `keys` has worked, and so that the backend is up.
    pub(super) fn clear(&self, keys: impl Iterator<Item = KeyHash>) {
        let mut state = self.0.lock();
        state.pause = 0;
        if !state.keys.is_empty() {
            keys.for_each(|key| _ = state.keys.remove(&key));
            if state.keys.is_empty() {
                state.keys = HashMap::default();
            }
        }
    }

    /// Whether a batch may be split to find the key at fault. Until one of its parts has worked,
    /// others may not, so an outage costs few extra calls however many batches it fails.
    pub(super) fn begin_inquiry(&self) -> bool {
        let mut state = self.0.lock();
        let may = state.pause == 0;
        state.pause = if may { PAUSE } else { state.pause - 1 };
        may
    }
}
