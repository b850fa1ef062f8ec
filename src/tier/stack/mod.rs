//! The tiers of one cache, with all that is needed to put a value into them and take it out.

pub(crate) mod level;
pub(crate) mod lifetime;
pub(crate) mod local;
pub(crate) mod locks;
pub(crate) mod session;
pub(crate) mod tags;

use std::{
    fmt::Display,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::Semaphore;

use self::{
    level::Level,
    lifetime::{Lifetimes, Stamped, after},
    local::Local,
    locks::{Generation, KeyGuard, KeyLock, KeyLocks, WritePermit},
    session::Session,
    tags::tokens::TokenStore,
};
use super::{
    error::{TierError, TierErrorKind},
    format::{
        key::{self, FormerNames},
        record::{Record, Unusable},
        tag::Tokens,
        value::{self, Storable},
    },
    settings::Tiers,
    stats::{Counter, TierStats},
    task::{OnDrop, detach},
};
use crate::{callbacks::Tagger, table::tags::check_tags};

/// The bytes that may be on their way to the local tier with no caller waiting for them, and the
/// least that one value counts for.
const BEHIND_BYTES: usize = 32 << 20;
const LEAST_BEHIND: usize = 16 << 10;

/// Knows nothing of memory, whose loader holds it.
pub(crate) struct Stack<K, V> {
    pub(crate) local: Option<Local>,
    pub(crate) shared: Option<Level>,
    pub(crate) locks: Arc<KeyLocks>,
    pub(crate) session: Arc<Session>,
    pub(crate) lifetimes: Lifetimes<K, V>,
    pub(crate) loads: Counter,
    pub(crate) save_on_close: usize,
    pub(crate) former_names: FormerNames,
    tagger: Option<Tagger<K, V>>,
    schema: String,
    max_value_size: u64,
    outage_lifetime: Duration,
    behind: Arc<Semaphore>,
    /// Held by the one task that is sending failed removals to the local tier again.
    retrying: Arc<Semaphore>,
}

impl<K: Storable, V: Storable> Stack<K, V> {
    pub(crate) fn new(
        tiers: Tiers,
        lifetimes: Lifetimes<K, V>,
        tagger: Option<Tagger<K, V>>,
    ) -> Self {
        let session = Arc::new(Session::new(tiers.shared.is_some()));
        Self {
            locks: KeyLocks::new(Arc::clone(&session), tagger.is_some()),
            tagger,
            session,
            local: tiers.local.map(Local::new),
            shared: tiers.shared.map(|tier| Level::new("shared", tier)),
            lifetimes,
            loads: Counter::default(),
            save_on_close: tiers.save_on_close,
            former_names: FormerNames::default(),
            schema: tiers.schema,
            max_value_size: tiers.max_value_size,
            outage_lifetime: tiers.outage_lifetime,
            behind: Arc::new(Semaphore::new(BEHIND_BYTES)),
            retrying: Arc::new(Semaphore::new(1)),
        }
    }

    pub(crate) fn levels(&self) -> impl Iterator<Item = &Level> {
        self.shared.iter().chain(self.local.as_deref())
    }

    /// Spans a change from the shared tier to the local one. If it is cut short, the local tier is
    /// behind and no message will say so, so the session is renewed.
    pub(crate) fn between_tiers(&self) -> OnDrop<impl FnOnce() + use<K, V>> {
        let has_both = self.local.is_some() && self.shared.is_some();
        let session = has_both.then(|| Arc::clone(&self.session));
        OnDrop::new(move || session.iter().for_each(|session| session.renew()))
    }

    /// A key that has no name comes with an error and must be kept from the tiers. All such keys
    /// share one lock.
    pub(crate) fn key(&self, key: &K) -> (Arc<KeyLock>, Result<(), TierError>)
    where
        K: Eq,
    {
        match key::encode(key) {
            Ok(name) => {
                if let Some((former, _)) = key::split(&name) {
                    self.former_names.insert(former);
                }
                (self.locks.key(name.into()), Ok(()))
            }
            Err(error) => {
                self.note_skipped(&error);
                (self.locks.key(Bytes::from_static(key::LONG)), Err(error))
            }
        }
    }

    pub(crate) fn has_tags(&self) -> bool {
        self.tagger.is_some()
    }

    /// In order, and each once. An error if memory would refuse the value for them.
    pub(crate) fn tags_of(&self, key: &K, value: &V) -> Result<Vec<String>, TierError> {
        let Some(tagger) = &self.tagger else {
            return Ok(Vec::new());
        };
        let mut tags = catch_unwind(AssertUnwindSafe(|| tagger(key, value)))
            .map_err(|_| TierError::new(TierErrorKind::Encoding, "the `tags` function panicked"))?;
        check_tags(&tags).map_err(TierError::refused_tags)?;
        tags.sort_unstable();
        tags.dedup();
        Ok(tags)
    }

    /// As [`tags_of`](Self::tags_of), for a value that is about to be written.
    pub(crate) fn new_tags(&self, key: &K, value: &V) -> Result<Vec<String>, TierError> {
        (self.tags_of(key, value)).inspect_err(|error| self.note_skipped(error))
    }

    pub(crate) fn note_skipped(&self, why: impl Display) {
        self.levels().for_each(|level| level.note_skipped(&why));
    }

    pub(crate) fn tokens<'a>(&'a self, generation: &'a Generation) -> TokenStore<'a> {
        TokenStore {
            local: self.local.as_ref(),
            shared: self.shared.as_ref(),
            locks: &self.locks,
            clock: &self.lifetimes.clock,
            generation,
        }
    }

    /// Adds its tags' tokens to a new record. Before storing it, the caller must make sure that none
    /// of the tags was invalidated after the value was read and before its token was.
    pub(crate) async fn add_tokens(
        &self,
        generation: &Generation,
        record: Option<Record>,
        tags: &[String],
    ) -> Result<Option<Record>, TierError> {
        let Some(plain) = record.as_ref().filter(|_| !tags.is_empty()) else {
            return Ok(record);
        };
        let tokens = Box::pin(self.tokens(generation).issue(tags, plain.expires())).await?;
        Ok(Some(plain.with_tokens(generation.key.name(), &tokens)))
    }

    /// `None` for a value that has already expired.
    pub(crate) fn seal(&self, key: &[u8], new: &Stamped<V>) -> Result<Option<Record>, TierError> {
        if new.stamp.expires <= self.lifetimes.clock.now() || self.levels().next().is_none() {
            return Ok(None);
        }
        let sealed = value::encode(&new.value).and_then(|encoded| {
            self.check_size(&encoded.bytes)?;
            Ok(Some(Record::seal(key, &self.schema, *new.stamp, &encoded)))
        });
        sealed.inspect_err(|error| self.note_skipped(error))
    }

    fn check_size(&self, value: &[u8]) -> Result<(), TierError> {
        let (size, limit) = (value.len() as u64, self.max_value_size);
        if size > limit {
            let message =
                format!("a value of {size} bytes is over the tiers' `max_value_size` of {limit}");
            return Err(TierError::new(TierErrorKind::TooLarge, message));
        }
        Ok(())
    }

    /// The value, if the record is sound, of this schema and session, and has not expired. The
    /// shared tier's records have session zero.
    pub(crate) fn open<'a>(
        &self,
        key: &[u8],
        record: &'a Record,
        session: u64,
        mut damaged: impl FnMut(&dyn Display),
    ) -> Option<(Stamped<V>, Tokens<'a>)> {
        let opened = match record.open(key, &self.schema) {
            Ok(opened) => opened,
            Err(Unusable::Foreign) => return None,
            Err(Unusable::Damaged(why)) => {
                damaged(&why);
                return None;
            }
        };
        if opened.session != session || opened.stamp.expires <= self.lifetimes.clock.now() {
            return None;
        }
        self.check_size(opened.value.bytes)
            .map_err(|error| damaged(&error))
            .ok()?;
        let advice = "change the schema tag when a type changes";
        let value = value::decode(&opened.value)
            .map_err(|why| damaged(&format_args!("{why}; {advice}")))
            .ok()?;
        let stamp = Arc::new(self.lifetimes.adopt(opened.stamp));
        Some((Stamped { value, stamp }, opened.tokens))
    }

    /// Stores or removes in the shared tier, whatever it holds. The caller has the key's lock.
    pub(crate) async fn write_shared(
        &self,
        key: &[u8],
        record: Option<&Record>,
    ) -> Result<(), TierError> {
        match &self.shared {
            Some(shared) => shared.replace(key, record.cloned()).await.outcome,
            None => Ok(()),
        }
    }

    /// Stores in the local tier if the generation allows it, and otherwise removes. Either way the
    /// old record will not be served again by this process. The caller has the key's lock.
    pub(crate) async fn write_local(
        self: &Arc<Self>,
        generation: &Generation,
        record: Option<&Record>,
    ) -> Result<(), TierError> {
        let Some(local) = &self.local else {
            return Ok(());
        };
        let key = generation.key.name();
        let record = record
            .filter(|_| generation.is_current() && generation.is_covered)
            .map(|record| record.in_session(key, generation.session));
        local.replace(key, record.clone()).await?;
        self.retry_removals(local);
        if let Some(record) = record.filter(|_| generation.has_tags() && self.shared.is_some())
            && let Ok(opened) = record.open(key, &self.schema)
        {
            Box::pin(
                self.tokens(generation)
                    .copy(&opened.tokens, record.expires()),
            )
            .await?;
        }
        Ok(())
    }

    /// Sends the removals that failed again, in the background, now that the local tier works.
    fn retry_removals(self: &Arc<Self>, local: &Local) {
        if local.any_pending().is_some()
            && let Ok(only) = Arc::clone(&self.retrying).try_acquire_owned()
            && let Some(permit) = self.locks.try_permit()
        {
            let stack = Arc::clone(self);
            detach(async move {
                let _held = (only, permit);
                let _ = stack.finish_removals().await;
            });
        }
    }

    /// Removes from the local tier all that it failed to remove before. The caller has a permit.
    pub(crate) async fn finish_removals(&self) -> Result<(), TierError> {
        let Some(local) = &self.local else {
            return Ok(());
        };
        local.finish_clear().await?;
        while let Some(name) = local.any_pending() {
            let _guard = self.locks.key(name.clone()).lock().await;
            if local.is_pending(&name) {
                local.replace(&name, None).await?;
            }
        }
        Ok(())
    }

    /// Writes to the local tier in the background, unless too much is on its way there already.
    pub(crate) fn write_behind(
        self: &Arc<Self>,
        rights: (WritePermit, KeyGuard),
        generation: Generation,
        record: Record,
    ) {
        let Some(local) = self.local.as_ref().filter(|_| generation.is_covered) else {
            return;
        };
        let weight = record.as_bytes().len().clamp(LEAST_BEHIND, BEHIND_BYTES) as u32;
        let Ok(room) = Arc::clone(&self.behind).try_acquire_many_owned(weight) else {
            return local.note_skipped("its queue is full");
        };
        let stack = Arc::clone(self);
        detach(async move {
            let _held = (rights, room);
            // A failure has been counted, and there is nobody to tell.
            let _ = stack.write_local(&generation, Some(&record)).await;
        });
    }

    /// Shortens the life of a copy in memory that may be at odds with the shared tier.
    pub(crate) fn limit_to_outage(&self, stamped: &mut Stamped<V>) {
        stamped.expire_by(after(self.lifetimes.clock.now(), self.outage_lifetime));
    }

    /// Gives a value the lifetime that memory may keep it for: none, if a change has overtaken it.
    pub(crate) fn for_memory(&self, generation: &Generation, mut new: Stamped<V>) -> Stamped<V> {
        if !generation.is_current() {
            new.expire_by(0);
        } else if !generation.is_covered {
            self.limit_to_outage(&mut new);
        }
        new
    }

    pub(crate) fn stats(&self) -> TierStats {
        let counts = |level: Option<&Level>| {
            level
                .map(|level| level.counters.snapshot())
                .unwrap_or_default()
        };
        TierStats {
            local: counts(self.local.as_deref()),
            shared: counts(self.shared.as_ref()),
            loads: self.loads.get(),
            connected: self.session.is_connected(),
        }
    }
}
