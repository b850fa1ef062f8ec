//! A limit on loader calls in flight, with a bounded queue in front.

use super::Failure;
use crate::LoadError;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) struct Limiter {
    running: usize,
    queued: usize,
    /// One for each call that runs or waits.
    places: Arc<Semaphore>,
    /// One for each call that runs.
    turns: Arc<Semaphore>,
}

/// The right to call the loader, until dropped.
pub(super) struct Permit {
    _turn: OwnedSemaphorePermit,
    _place: OwnedSemaphorePermit,
}

impl Limiter {
    pub(super) fn new(running: usize, queued: usize) -> Arc<Self> {
        let semaphore =
            |permits: usize| Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self {
            running,
            queued,
            places: semaphore(running.saturating_add(queued)),
            turns: semaphore(running),
        })
    }

    /// Waits for a turn, first come first served, or fails at once if the queue is full.
    pub(super) async fn admit(self: Arc<Self>) -> Result<Permit, Failure> {
        let full = || LoadError::Overloaded {
            running: self.running,
            queued: self.queued,
        };
        let place = Arc::clone(&self.places)
            .try_acquire_owned()
            .map_err(|_| full())?;
        let turn = Arc::clone(&self.turns)
            .acquire_owned()
            .await
            .map_err(|_| full())?;
        Ok(Permit {
            _turn: turn,
            _place: place,
        })
    }
}
