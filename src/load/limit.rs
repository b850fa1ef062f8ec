//! A limit on loader calls in flight, with a bounded queue in front.

use super::Failure;
use super::recursion::{self, LoadId};
use crate::LoadError;
use crate::runtime::until;
use crate::sync::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) struct Limiter {
    running: usize,
    queued: usize,
    /// One for each call that runs or waits.
    places: Arc<Semaphore>,
    /// One for each call that runs.
    turns: Arc<Semaphore>,
    /// The loads that have a permit.
    admitted: Mutex<BTreeSet<LoadId>>,
}

/// The right to call the loader, until dropped.
pub(super) struct Permit {
    limiter: Arc<Limiter>,
    load: Option<LoadId>,
    /// `None` for a load that runs on the turn of one that waits for it.
    _turn: Option<OwnedSemaphorePermit>,
    _place: OwnedSemaphorePermit,
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(load) = &self.load {
            self.limiter.admitted.lock().remove(load);
        }
    }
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
            admitted: Mutex::default(),
        })
    }

    /// Waits for a turn, first come first served, or fails at once if the queue is full.
    /// A load that a running one comes to wait for goes at once, or both could wait for ever.
    pub(super) async fn admit(self: Arc<Self>) -> Result<Permit, Failure> {
        let full = || LoadError::Overloaded {
            running: self.running,
            queued: self.queued,
        };
        let place = Arc::clone(&self.places)
            .try_acquire_owned()
            .map_err(|_| full())?;
        let load = recursion::current();
        let is_needed =
            recursion::awaited_by(load, || self.admitted.lock().iter().copied().collect());
        let turn = until(is_needed, Arc::clone(&self.turns).acquire_owned()).await;
        let turn = turn.transpose().map_err(|_| full())?;
        self.admitted.lock().extend(load);
        Ok(Permit {
            limiter: self,
            load,
            _turn: turn,
            _place: place,
        })
    }
}
