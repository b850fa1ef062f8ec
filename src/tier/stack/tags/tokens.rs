//! Reading, issuing and copying tags' tokens.
//!
//! A token is the version of an empty record. The shared tier issues it, or without one the local
//! tier. It is written only under its name's lock, which is taken after a key's and never before.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use crate::tier::{
    contract::Claim,
    error::TierError,
    format::{
        record::Record,
        tag::{self, Tokens},
        version::{Version, unique},
    },
    stack::{
        level::Level,
        lifetime::WallClock,
        local::Local,
        locks::{Generation, KeyLock, KeyLocks},
    },
    task::Backoff,
};

/// How often a token is asked for while another instance is issuing it: for about 0.3 s.
const CLAIMS: usize = 10;

/// The tiers' tokens, as one read or write sees them.
#[derive(Clone, Copy)]
pub(crate) struct TokenStore<'a> {
    pub(crate) local: Option<&'a Local>,
    pub(crate) shared: Option<&'a Level>,
    pub(crate) locks: &'a Arc<KeyLocks>,
    pub(crate) clock: &'a WallClock,
    pub(crate) generation: &'a Generation,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Local,
    Shared,
}

#[derive(Clone, Copy)]
struct Token {
    version: Version,
    expires: u64,
}

impl TokenStore<'_> {
    /// Whether a tier still has each of these tokens.
    pub(crate) async fn has_all(self, place: Place, tokens: &Tokens<'_>) -> bool {
        let has = async |(tag, version): (&str, Version)| {
            let found = self.read_in_turn(place, &self.lock(tag)).await;
            found.is_ok_and(|found| found.is_some_and(|token| token.version == version))
        };
        !join_all(tokens.iter().copied().map(has))
            .await
            .contains(&false)
    }

    /// A token for each tag, which lasts until `expires` or longer.
    pub(crate) async fn issue(
        self,
        tags: &[String],
        expires: u64,
    ) -> Result<Tokens<'_>, TierError> {
        let issued = join_all(tags.iter().map(|tag| self.issue_one(tag, expires))).await;
        let pair = |(tag, version): (_, Result<_, _>)| Ok((String::as_str(tag), version?));
        tags.iter().zip(issued).map(pair).collect()
    }

    async fn issue_one(self, tag: &str, expires: u64) -> Result<Version, TierError> {
        let lock = self.lock(tag);
        let place = self.shared.map_or(Place::Local, |_| Place::Shared);
        let found = self.read_in_turn(place, &lock).await?;
        if let Some(token) = found.filter(|token| token.expires >= expires) {
            return Ok(token.version);
        }
        let (_guard, name) = (lock.lock().await, lock.name());
        if let Some(shared) = self.shared {
            return self.issue_shared(shared, name, expires).await;
        }
        let found = self.read(Place::Local, name).await?;
        let version = found.map_or_else(Version::random, |token| token.version);
        if found.is_none_or(|token| token.expires < expires) {
            self.write_local(name, version, expires).await?;
        }
        Ok(version)
    }

    /// Goes through a lease, so that instances agree on one token, and so that making a token last
    /// longer cannot undo its removal.
    async fn issue_shared(
        self,
        shared: &Level,
        name: &[u8],
        expires: u64,
    ) -> Result<Version, TierError> {
        let mut stored = shared.check(shared.tier.get(name).await)?;
        let (holder, mut backoff) = (unique(), Backoff::default());
        for _ in 0..CLAIMS {
            let found = stored
                .as_ref()
                .and_then(|record| self.open(name, record, 0));
            if let Some(token) = found.filter(|token| token.expires >= expires) {
                return Ok(token.version);
            }
            let claim = (shared.tier).claim(name, holder, stored.as_ref().map(Record::version));
            match (shared.check(claim.await)?, found) {
                (Claim::Found(record), _) => stored = Some(record),
                (Claim::Busy { .. }, Some(token)) => return Ok(token.version),
                (Claim::Busy { .. }, None) => tokio::time::sleep(backoff.next()).await,
                (Claim::Granted { fence, has_record }, _) => {
                    let kept = found.filter(|_| has_record).map(|token| token.version);
                    let version = kept.unwrap_or_else(Version::random);
                    let record = self.seal(name, version, expires);
                    match shared.tier.fill(name, fence, record, false).await {
                        Err(error) if error.is_lease_lost() => {}
                        filled => {
                            if shared.check(filled)? {
                                return Ok(version);
                            }
                        }
                    }
                    stored = shared.check(shared.tier.get(name).await)?;
                }
            }
        }
        // Its holder may have died. A new token is always safe: it is an invalidation.
        let version = Version::random();
        let put = shared.tier.put(name, self.seal(name, version, expires));
        shared.check(put.await).map(|()| version)
    }

    /// Gives the local tier the shared one's tokens, unless they may have been removed since.
    pub(crate) async fn copy(self, tokens: &Tokens<'_>, expires: u64) -> Result<(), TierError> {
        let copy = async |(tag, version): (&str, Version)| {
            let lock = self.lock(tag);
            let will_do = |token: Token| token.version == version && token.expires >= expires;
            if !(self.read_in_turn(Place::Local, &lock).await?).is_some_and(will_do) {
                let _guard = lock.lock().await;
                if self.generation.is_current() {
                    self.write_local(lock.name(), version, expires).await?;
                }
            }
            Ok(())
        };
        try_join_all(tokens.iter().copied().map(copy))
            .await
            .map(drop)
    }

    fn lock(self, tag: &str) -> Arc<KeyLock> {
        self.locks.key(tag::name(tag).into())
    }

    /// Waits for the changes already begun.
    async fn read_in_turn(
        self,
        place: Place,
        lock: &Arc<KeyLock>,
    ) -> Result<Option<Token>, TierError> {
        drop(lock.lock().await);
        self.read(place, lock.name()).await
    }

    async fn read(self, place: Place, name: &[u8]) -> Result<Option<Token>, TierError> {
        let (record, session) = match (place, self.local, self.shared) {
            (Place::Local, Some(local), _) => (local.get(name).await?, self.generation.session),
            (Place::Shared, _, Some(shared)) => (shared.check(shared.tier.get(name).await)?, 0),
            _ => return Ok(None),
        };
        Ok(record.and_then(|record| self.open(name, &record, session)))
    }

    async fn write_local(
        self,
        name: &[u8],
        version: Version,
        expires: u64,
    ) -> Result<(), TierError> {
        let Some(local) = self.local else {
            return Ok(());
        };
        let record = (self.seal(name, version, expires)).in_session(name, self.generation.session);
        local.replace(name, Some(record)).await
    }

    fn open(self, name: &[u8], record: &Record, session: u64) -> Option<Token> {
        let opened = record.open(name, "").ok()?;
        let (version, expires) = (opened.stamp.version, opened.stamp.expires);
        (opened.session == session && expires > self.clock.now())
            .then_some(Token { version, expires })
    }

    /// It lasts twice as long as it must, so that it is not written again for every record.
    fn seal(self, name: &[u8], version: Version, needed_until: u64) -> Record {
        let now = self.clock.now();
        let expires = needed_until.saturating_add(needed_until.saturating_sub(now));
        Record::token(name, version, now, expires)
    }
}
