//! A new value's way back up through the tiers, unless a change has overtaken it.

use std::sync::Arc;

use super::read_through::{Purpose, ReadThrough};
use crate::tier::{
    error::TierError,
    format::{record::Record, value::Storable},
    stack::{
        lifetime::Stamped,
        locks::{Generation, WritePermit},
    },
    task::run_to_end,
};

/// What became of a new value.
pub(crate) struct Filled {
    /// False if it was overtaken, and is stored nowhere.
    pub(crate) accepted: bool,
    pub(crate) outcome: Result<(), TierError>,
    /// Current for as long as nothing has happened to the key since the fill.
    generation: Generation,
}

/// What the shared tier said to a new value.
enum Verdict {
    Stored,
    Overtaken,
    /// It does not have the value, and the messages heard are all there is to go by.
    Unknown(Result<(), TierError>),
}

impl<K: Storable, V: Storable> ReadThrough<K, V> {
    /// Stores a loader's value, and returns it for memory to store.
    ///
    /// After a plain miss nobody waits for the local tier, or for a permit. A value that supersedes
    /// another does wait, or a crash could bring the old one back.
    pub(super) async fn fill(mut self, key: &K, value: V) -> Stamped<V> {
        let stack = Arc::clone(&self.stack);
        let mut new = stack.lifetimes.stamp(key, value, None);
        let record = self.seal(key, &new).unwrap_or(None);
        self.note_refresh_request();
        let permit = if self.supersedes {
            stack.locks.permit().await.ok()
        } else {
            stack.locks.try_permit()
        };
        let Some(permit) = permit else {
            if !stack.locks.is_closed() {
                stack.note_skipped("too many changes are under way");
            }
            return stack.for_memory(&self.generation, new);
        };
        let is_write = self.is_write();
        match run_to_end(async { Ok(self.store(permit, record, |_, _| ()).await) }).await {
            Ok(filled) if filled.accepted => {
                if is_write && filled.outcome.is_err() && stack.shared.is_some() {
                    stack.limit_to_outage(&mut new);
                }
                stack.for_memory(&filled.generation, new)
            }
            _ => {
                new.expire_by(0);
                new
            }
        }
    }

    /// The record for a new value, which [`store`](Self::store) then takes.
    pub(crate) fn seal(&mut self, key: &K, new: &Stamped<V>) -> Result<Option<Record>, TierError> {
        self.tags = self.stack.new_tags(key, &new.value)?;
        self.generation.watch(&self.tags);
        self.stack.seal(self.name(), new)
    }

    /// Removes the value that a reload found to be gone from its source.
    pub(super) async fn retract(mut self) {
        self.note_refresh_request();
        if self.is_write()
            && let Ok(permit) = self.stack.locks.permit().await
        {
            let _ = run_to_end(async { Ok(self.store(permit, None, |_, _| ()).await) }).await;
        }
    }

    /// A caller's refresh may have joined this load after it began.
    fn note_refresh_request(&mut self) {
        if self.generation.key.is_refresh_requested() {
            (self.purpose, self.supersedes) = (Purpose::Refresh, true);
        }
    }

    /// Whether the new value is meant to take the place of another. The shared tier may have evicted
    /// that one, or be out of reach, while other instances still hold it.
    fn is_write(&self) -> bool {
        self.replaces.is_some() || matches!(self.purpose, Purpose::Refresh | Purpose::Compute)
    }

    /// With no `record`, only removes what it would have superseded. `accepted` runs under the key's
    /// lock once the tiers have been changed, and is told whether the shared one failed.
    pub(crate) async fn store(
        mut self,
        permit: WritePermit,
        mut record: Option<Record>,
        accepted: impl FnOnce(&Generation, bool),
    ) -> Filled {
        let guard = self.generation.key.lock().await;
        if self.purpose == Purpose::Compute {
            self.generation.ignore_loads();
        }
        let mut generation = self.generation.clone();
        let between_tiers = self.supersedes.then(|| self.stack.between_tiers());
        let verdict = match generation.is_current_here() {
            true => self.store_shared(&mut record).await,
            false => Verdict::Overtaken,
        };
        let (stands, mut outcome) = match verdict {
            Verdict::Stored => (true, Ok(())),
            Verdict::Overtaken => (false, Ok(())),
            Verdict::Unknown(outcome) => (generation.is_key_current(), outcome),
        };
        let write_failed = outcome.is_err() && self.is_write() && self.stack.shared.is_some();
        let record = record.filter(|_| self.access.is_ok() && !write_failed);
        if stands {
            match self.purpose {
                Purpose::Load | Purpose::Refresh => guard.note_load(&mut generation),
                Purpose::Lease | Purpose::Compute => guard.note_write(&mut generation),
            }
            if self.access.is_ok() && self.supersedes {
                outcome = outcome.and(self.stack.write_local(&generation, record.as_ref()).await);
            }
        }
        if let Some(between_tiers) = between_tiers {
            between_tiers.disarm();
        }
        if stands {
            accepted(&generation, write_failed);
            if let Some(record) = record.filter(|_| !self.supersedes) {
                self.stack
                    .write_behind((permit, guard), generation.clone(), record);
            }
        }
        Filled {
            accepted: stands && !generation.has_lost_a_tag(),
            outcome,
            generation,
        }
    }

    /// The record with its tokens, or `None` if one of its tags, or of the value that it was built on,
    /// may have been invalidated since the load began.
    async fn with_tokens(&self, record: Option<Record>) -> Result<Option<Record>, TierError> {
        let (stack, generation) = (&self.stack, &self.generation);
        if record.is_none() || !generation.has_tags() {
            return Ok(record);
        }
        if self.fence.clone()?.is_none() && stack.shared.is_some() {
            // It has no lease, so it stays on this instance, and a token would prove nothing.
            return Ok(None);
        }
        let record = stack.add_tokens(generation, record, &self.tags).await?;
        // A later invalidation takes a token away. An earlier one has been announced.
        if let Some(shared) = &stack.shared {
            shared.check(shared.tier.catch_up().await)?;
        }
        let is_safe = generation.has_missed_nothing() && !generation.has_lost_a_tag();
        Ok(record.filter(|_| is_safe))
    }

    /// Leaves in `record` what the local tier may be given.
    async fn store_shared(&mut self, record: &mut Option<Record>) -> Verdict {
        if self.access.is_err() {
            return Verdict::Unknown(self.access.clone());
        }
        let tagged = self.with_tokens(record.take()).await;
        let mut outcome = tagged
            .map(|tagged| *record = tagged)
            .and(self.fence.clone().map(drop));
        let (stack, key) = (&self.stack, self.generation.key.name());
        let Some(shared) = &stack.shared else {
            return Verdict::Unknown(outcome);
        };
        if let (Some(record), Ok(Some(fence))) = (record, &self.fence) {
            let announce = self.must_announce();
            match shared
                .tier
                .fill(key, *fence, record.clone(), announce)
                .await
            {
                Ok(stored) => {
                    self.holder = None;
                    return if stored {
                        Verdict::Stored
                    } else {
                        Verdict::Overtaken
                    };
                }
                Err(error) if error.is_lease_lost() => {
                    self.holder = None;
                    if self.generation.is_current() {
                        shared.note_skipped(error);
                    }
                    return Verdict::Unknown(Ok(()));
                }
                failed => outcome = shared.check(failed).map(drop),
            }
        }
        if self.is_write() {
            // As after a failed insert: the old value must not come back.
            outcome = outcome.and(stack.write_shared(key, None).await);
        }
        Verdict::Unknown(outcome)
    }

    /// Whether other instances are told to drop their copies.
    fn must_announce(&self) -> bool {
        // Copies that are due will be refreshed from this record. Telling their holders would turn
        // their next read, which need not wait, into a miss.
        let is_routine = |old| self.refreshes.is_some() && self.stack.lifetimes.is_nearly_due(old);
        self.purpose != Purpose::Load || self.replaces.is_some_and(|old| !is_routine(old))
    }
}
