//! A turn at the pool: the only time at which it evicts, and a strict pool's members grow.
//!
//! Its holder starts with no other lock, and takes those of one member at a time. Members never
//! wait for a turn while they hold a lock. So caches that evict each other cannot deadlock.

use super::Shared;
use super::roster::{Claimant, MemberId, Roster};
use crate::budget::{Demand, Notice, Turn};
use crate::sync::MutexGuard;
use crate::sync::atomic::Ordering::Relaxed;

/// The most writes between two turns, so that a turn has only some tens of entries to evict.
const MAX_BATCH: u64 = 64;

/// About how many entries one step of a cut evicts: as many as a pass of a cache on its own.
const ENTRIES_PER_STEP: u128 = 512;

pub(super) struct PoolTurn<'a> {
    pool: &'a Shared,
    writer: Option<MemberId>,
    /// `None` once the turn has ended. Comes before `notices`, so that it is dropped first.
    roster: Option<MutexGuard<'a, Roster>>,
    notices: Vec<Notice>,
}

impl<'a> PoolTurn<'a> {
    pub(super) fn take(pool: &'a Shared, writer: Option<MemberId>) -> Self {
        Self {
            pool,
            writer,
            roster: Some(pool.roster.lock()),
            notices: Vec::new(),
        }
    }

    /// Brings the pool within its limit, as far as pinned entries allow.
    pub(super) fn settle(mut self) {
        let nothing = Demand {
            growth: 0,
            unpinned: 0,
        };
        self.make_room(nothing);
    }

    /// Moves the limit one step towards the goal, and says whether it is there.
    pub(super) fn approach_goal(mut self) -> bool {
        let Some(roster) = self.roster.as_deref_mut() else {
            return true;
        };
        roster.survey();
        let weight = roster.weight();
        let step = (weight * ENTRIES_PER_STEP).div_ceil(roster.count().max(1));
        let next = weight.min(roster.limit.into()).saturating_sub(step) as u64;
        roster.set_limit(next.max(roster.goal));
        let arrived = roster.limit == roster.goal;
        self.settle();
        arrived
    }
}

impl Turn for PoolTurn<'_> {
    fn make_room(&mut self, demand: Demand) -> bool {
        let Some(roster) = self.roster.as_deref_mut() else {
            return false;
        };
        let pool = self.pool;
        if !pool.strict {
            // Or writers would spend credit on top of what this turn is about to grant.
            pool.credit.store(0, Relaxed);
        }
        let mut eviction = Eviction {
            roster,
            notices: &mut self.notices,
        };
        let fits = eviction.run(self.writer, demand);
        if !pool.strict {
            let growth = if fits { demand.growth } else { 0 };
            let margin = roster.margin();
            let credit = margin.saturating_sub(roster.excess(growth));
            pool.least_charge.store(margin / MAX_BATCH + 1, Relaxed);
            pool.credit.store(credit, Relaxed);
        }
        fits
    }

    fn end(&mut self) {
        self.roster = None;
    }
}

struct Eviction<'a> {
    roster: &'a mut Roster,
    notices: &'a mut Vec<Notice>,
}

impl Eviction<'_> {
    fn run(&mut self, writer: Option<MemberId>, demand: Demand) -> bool {
        self.roster.survey();
        let claimant = writer.and_then(|id| self.roster.position(id));
        let claimant = claimant
            .filter(|_| demand.growth > 0)
            .map(|index| Claimant {
                index,
                growth: demand.growth,
            });
        if let Some(claimant) = claimant
            && self.could_fit(claimant.index, demand.unpinned)
            && self.fit_ceiling(claimant)
            && self.fit_limit(Some(claimant), true)
        {
            return true;
        }
        // Floors yield to the limit, which pinned entries can leave too small for them.
        let _ = self.fit_limit(None, true) || self.fit_limit(None, false);
        claimant.is_none()
    }

    fn could_fit(&mut self, index: usize, weight: u64) -> bool {
        if weight > self.roster.most_for(index) {
            // Some of what seems pinned may have been invalidated or have expired.
            for index in 0..self.roster.members.len() {
                if self.roster.members[index].usage.pinned > 0 {
                    self.shed(index, 0);
                }
            }
        }
        weight <= self.roster.most_for(index)
    }

    fn fit_ceiling(&mut self, Claimant { index, growth }: Claimant) -> bool {
        loop {
            let member = &self.roster.members[index];
            let room = member.usage.ceiling.saturating_sub(growth);
            match member.usage.weight.saturating_sub(room) {
                0 => return true,
                _ if member.is_exhausted() => return false,
                excess => self.shed(index, excess),
            }
        }
    }

    fn fit_limit(&mut self, claimant: Option<Claimant>, keep_floors: bool) -> bool {
        loop {
            let excess = self.roster.excess(claimant.map_or(0, |c| c.growth));
            if excess == 0 {
                return true;
            }
            let Some((index, weight)) = self.roster.next_to_give(excess, claimant, keep_floors)
            else {
                return false;
            };
            self.shed(index, weight);
        }
    }

    fn shed(&mut self, index: usize, weight: u64) {
        self.notices.push(self.roster.shed(index, weight));
    }
}
