//! Removals that failed, kept to be sent again.

use std::collections::HashSet;

/// The memory that unsent removals may take. Past it, the whole namespace is cleared instead.
const MAX_DEBT_BYTES: usize = 8 << 20;
const DEBT_OVERHEAD: usize = 64;

/// Removals that Redis has not confirmed.
#[derive(Default)]
pub(super) struct Debt {
    pub(super) keys: HashSet<Vec<u8>>,
    pub(super) everything: bool,
    bytes: usize,
}

impl Debt {
    /// `None` stands for every key.
    pub(super) fn add(&mut self, key: Option<&[u8]>) {
        match key {
            Some(key) if !self.everything && self.bytes < MAX_DEBT_BYTES => {
                if self.keys.insert(key.to_vec()) {
                    self.bytes += key.len() + DEBT_OVERHEAD;
                }
            }
            _ => {
                *self = Self {
                    everything: true,
                    ..Self::default()
                }
            }
        }
    }
}
