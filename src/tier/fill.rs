//! A loaded value's way back up through the tiers, unless a change has overtaken it.

use std::sync::Arc;

use super::{
    Storable, TierError,
    finish::to_the_end,
    lifetime::Held,
    order::{Doubt, Pass, Ticket},
    search::Search,
    stack::Encoded,
};

/// What became of a loaded value.
pub(super) struct Filled {
    /// False if it was overtaken, and is stored nowhere.
    pub(super) accepted: bool,
    pub(super) outcome: Result<(), TierError>,
    /// Good for as long as nothing has happened to the key since the fill.
    pub(super) ticket: Ticket,
}

impl<K: Storable, V: Storable> Search<K, V> {
    /// Stores a loader's value, and returns it for memory to store.
    ///
    /// After a plain miss nobody waits for the local tier, or for a pass. A value that supersedes
    /// another does wait, or a crash could bring the old one back.
    pub(super) async fn fill(self, key: &K, value: V) -> Held<V> {
        let stack = Arc::clone(&self.stack);
        let mut held = stack.lifetimes.stamp(key, value, None);
        let pass = if self.supersedes {
            stack.order.pass().await.ok()
        } else {
            stack.order.try_pass()
        };
        let Some(pass) = pass else {
            if !stack.order.is_closed() {
                stack
                    .levels()
                    .for_each(|level| level.note_skipped("too many changes are under way"));
            }
            return self.for_memory(held);
        };
        let value = stack.encode(&held).unwrap_or(None);
        match to_the_end(async { Ok(self.store(pass, value, |_| ()).await) }).await {
            Ok(Filled {
                accepted: true,
                ticket,
                ..
            }) if ticket.may_keep() => {
                if ticket.is_offline() {
                    stack.limit_to_outage(&mut held.stamp);
                }
            }
            _ => held.stamp.expires = 0,
        }
        held
    }

    /// Removes the value that a reload found to be gone from its source.
    pub(super) async fn retract(self) {
        if self.replaces.is_some()
            && let Ok(pass) = self.stack.order.pass().await
        {
            let _ = to_the_end(async { Ok(self.store(pass, None, |_| ()).await) }).await;
        }
    }

    /// With no `value`, only removes what it would have superseded. `accepted` runs under the turn,
    /// once the tiers have been changed.
    pub(super) async fn store(
        mut self,
        pass: Pass,
        value: Option<Encoded>,
        accepted: impl FnOnce(&Ticket),
    ) -> Filled {
        let turn = self.ticket.key.turn().await;
        let mut ticket = self.ticket.clone();
        let doubt = self.supersedes.then(|| self.stack.doubt());
        let shared = if ticket.may_share() {
            self.store_shared(value.as_ref()).await
        } else {
            Ok(false)
        };
        // Without the shared tier's verdict, the messages heard are all there is to go by.
        if !shared.clone().unwrap_or_else(|_| ticket.may_keep()) {
            doubt.into_iter().for_each(Doubt::lift);
            return Filled {
                accepted: false,
                outcome: Ok(()),
                ticket,
            };
        }
        turn.note_write(&mut ticket);
        let mut outcome = shared.map(drop);
        if self.access.is_ok() && self.supersedes {
            outcome = outcome.and(self.stack.write_local(&ticket, value.as_ref()).await);
        }
        doubt.into_iter().for_each(Doubt::lift);
        accepted(&ticket);
        if let Some(value) = value.filter(|_| self.access.is_ok() && !self.supersedes) {
            self.stack.write_behind((pass, turn), ticket.clone(), value);
        }
        Filled {
            accepted: true,
            outcome,
            ticket,
        }
    }

    /// Whether the value may stand.
    async fn store_shared(&mut self, value: Option<&Encoded>) -> Result<bool, TierError> {
        self.access.clone()?;
        let (stack, key) = (&self.stack, self.ticket.key.bytes());
        let Some(shared) = &stack.shared else {
            return Ok(true);
        };
        let Some(value) = value else {
            if self.replaces.is_some() {
                stack.write_shared(key, None).await?;
            }
            return Ok(self.ticket.may_keep());
        };
        let Some(fence) = self.fence.clone()? else {
            return Ok(self.ticket.may_keep());
        };
        // Copies that are due will be refreshed from this record. Telling their holders would turn
        // their next read, which need not wait, into a miss.
        let is_routine = self.refreshes.is_some() && !self.ticket.key.is_refresh_requested();
        let announce = self
            .replaces
            .is_some_and(|old| !(is_routine && stack.lifetimes.is_nearly_due(old)));
        let filled = shared.check(
            shared
                .tier
                .fill(key, fence, stack.seal(key, value, 0), announce)
                .await,
        )?;
        self.holder = None;
        Ok(filled)
    }
}
