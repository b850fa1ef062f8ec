//! The members of a pool, and which of them gives way.
//!
//! Each has a quota: its floor, and a part of the rest. Whoever is furthest over its quota gives
//! way, so a member may use room that others leave idle. At intervals a little quota passes from
//! the member to which room is worth the least to the one to which it is worth the most. Evicting
//! by worth directly would swing the shares about, and an eviction policy does badly on those.

use super::GiveWay;
use super::ghosts::Ghosts;
use crate::budget::{Consumer, Notice, Usage};
use crate::sync::Mutex;
use std::sync::Arc;

/// A loose pool's margin is its limit over this, and over the number of members. Each member's
/// quota is at least the margin, so a write that was waved through is not evicted at once.
const LIMIT_PER_MARGIN: u64 = 50;

/// Quota moves each time this part of the limit has been evicted. The pool's time is counted in
/// evictions, so it adapts at the pace at which the caches can fill new room.
const EPOCHS_PER_TURNOVER: u64 = 64;

/// The most quota that moves in a turnover, as a part of the whole, from a member that has a use
/// for it. Any faster and the shares chase bursts, and lose more entries on the way than they gain.
const PACE: f64 = 1.0 / 16.0;

/// How much the pace rises with the part of the pool that the giver has lost without missing any of
/// it. So an idle or scanned member yields ever faster, and most of its room within a turnover.
const HASTE: f64 = 4.0;

/// A write can fail to free anything because another thread has just written the victim. After
/// this many such tries in one turn, the member counts as having nothing to give.
const MAX_FUTILE_TRIES: u8 = 8;

pub(super) type MemberId = u64;

pub(super) struct Member {
    id: MemberId,
    cache: Arc<dyn Consumer>,
    pub(super) name: Option<Arc<str>>,
    pub(super) ghosts: Arc<Mutex<Ghosts>>,
    /// As of this turn.
    pub(super) usage: Usage,
    futile_tries: u8,
    promised: u64,
    /// What was promised, or less if the limit is below the sum of the promises.
    pub(super) floor: u64,
    /// Its part of the room that is left to divide. The parts add up to one.
    part: f64,
}

impl Member {
    pub(super) fn new(cache: Arc<dyn Consumer>, name: Option<Arc<str>>, floor: u64) -> Self {
        Self {
            id: 0,
            cache,
            name,
            ghosts: Arc::default(),
            usage: Usage::default(),
            futile_tries: 0,
            promised: floor,
            floor,
            part: 0.0,
        }
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.futile_tries >= MAX_FUTILE_TRIES
    }

    /// The weight that it keeps when others need room.
    fn kept(&self) -> u64 {
        self.usage.pinned.max(self.floor).min(self.usage.weight)
    }
}

/// The member that is about to grow.
#[derive(Clone, Copy)]
pub(super) struct Claimant {
    pub(super) index: usize,
    pub(super) growth: u64,
}

pub(super) struct Roster {
    pub(super) members: Vec<Member>,
    pub(super) give_way: GiveWay,
    pub(super) limit: u64,
    /// The limit that was asked for, which `limit` follows in steps.
    pub(super) goal: u64,
    /// The limit, less each member's floor and margin.
    divisible: u64,
    /// The weight evicted in this epoch.
    evicted: u64,
    joined: MemberId,
}

impl Roster {
    pub(super) fn new(limit: u64, give_way: GiveWay) -> Self {
        Self {
            members: Vec::new(),
            give_way,
            limit,
            goal: limit,
            divisible: limit,
            evicted: 0,
            joined: 0,
        }
    }

    /// A newcomer starts with an even part.
    pub(super) fn add(&mut self, member: Member) -> MemberId {
        self.joined += 1;
        let (id, part) = (self.joined, 1.0 / self.members.len().max(1) as f64);
        self.members.push(Member { id, part, ..member });
        self.redivide();
        id
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Member> {
        let member = self.members.remove(self.position(id)?);
        for heir in 0..self.members.len() {
            self.members[heir].part += member.part / self.members.len() as f64;
        }
        self.redivide();
        Some(member)
    }

    pub(super) fn position(&self, id: MemberId) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }

    pub(super) fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
        self.redivide();
    }

    fn redivide(&mut self) {
        let (promised, limit) = (self.promised(), u128::from(self.limit));
        let parts: f64 = self.members.iter().map(|member| member.part).sum();
        for member in &mut self.members {
            member.part /= parts;
            let floor = u128::from(member.promised) * limit / promised.max(limit).max(1);
            member.floor = floor as u64;
        }
        let fixed = self.sum(|member| member.floor.max(self.margin()));
        self.divisible = limit.saturating_sub(fixed) as u64;
    }

    fn sum(&self, of: impl Fn(&Member) -> u64) -> u128 {
        self.members.iter().map(|m| u128::from(of(m))).sum()
    }

    pub(super) fn promised(&self) -> u128 {
        self.sum(|member| member.promised)
    }

    pub(super) fn margin(&self) -> u64 {
        self.limit / LIMIT_PER_MARGIN / self.members.len().max(1) as u64
    }

    /// Asks every member what it holds.
    pub(super) fn survey(&mut self) {
        for member in &mut self.members {
            member.usage = member.cache.usage();
            member.futile_tries = 0;
        }
    }

    pub(super) fn weight(&self) -> u128 {
        self.sum(|member| member.usage.weight)
    }

    pub(super) fn count(&self) -> u128 {
        self.sum(|member| member.usage.count)
    }

    /// By how much the members would be over the limit after `growth`.
    pub(super) fn excess(&self, growth: u64) -> u64 {
        let excess = (self.weight() + u128::from(growth)).saturating_sub(self.limit.into());
        u64::try_from(excess).unwrap_or(u64::MAX)
    }

    /// The most weight that eviction could find for a member.
    pub(super) fn most_for(&self, index: usize) -> u64 {
        let member = &self.members[index];
        let others = self.sum(Member::kept) - u128::from(member.kept());
        let room = u128::from(self.limit).saturating_sub(others) as u64;
        (room.min(member.usage.ceiling)).saturating_sub(member.usage.pinned)
    }

    fn quota(&self, member: &Member) -> u64 {
        let part = (member.part * self.divisible as f64) as u64;
        member.floor.max(self.margin()).saturating_add(part)
    }

    /// Who is to give up how much of `excess`, if anyone can.
    pub(super) fn next_to_give(
        &self,
        excess: u64,
        claimant: Option<Claimant>,
        keep_floors: bool,
    ) -> Option<(usize, u64)> {
        let (mut first, mut runner_up) = (None, i128::MIN / 2);
        for (index, member) in self.members.iter().enumerate() {
            let growth = claimant.filter(|c| c.index == index).map(|c| c.growth);
            let wanted = i128::from(member.usage.weight) + i128::from(growth.unwrap_or(0));
            let floor = member.floor.saturating_sub(growth.unwrap_or(0));
            let floor = if keep_floors { floor } else { 0 };
            let spare = (member.usage.weight).saturating_sub(floor.max(member.usage.pinned));
            if spare == 0 || member.is_exhausted() {
                continue;
            }
            let over = match self.give_way {
                GiveWay::FewestHits => wanted - i128::from(self.quota(member)),
                GiveWay::Largest => wanted,
            };
            let mut loser = Some((over, index, spare));
            if loser > first {
                std::mem::swap(&mut loser, &mut first);
            }
            runner_up = loser.map_or(runner_up, |(over, ..)| over.max(runner_up));
        }
        let (over, index, spare) = first?;
        // Down to the runner-up; members that are level share what is left.
        let level = excess.div_ceil(2 * self.members.len() as u64);
        let weight = (over - runner_up).clamp(level.into(), excess.into()) as u64;
        Some((index, weight.min(spare)))
    }

    pub(super) fn shed(&mut self, index: usize, weight: u64) -> Notice {
        let (limit, judged) = (self.limit, self.give_way == GiveWay::FewestHits);
        let member = &mut self.members[index];
        let mut evicted = 0_u64;
        let notice = Arc::clone(&member.cache).shed(weight, &mut |hash, weight| {
            evicted = evicted.saturating_add(weight);
            if judged {
                member.ghosts.lock().evicted(hash, weight, limit);
            }
        });
        let before = std::mem::replace(&mut member.usage, member.cache.usage());
        if evicted == 0 && member.usage.weight >= before.weight {
            member.futile_tries += 1;
        }
        self.evicted = self.evicted.saturating_add(evicted);
        if judged && self.evicted > limit / EPOCHS_PER_TURNOVER {
            self.end_epoch();
        }
        notice
    }

    fn end_epoch(&mut self) {
        let span = (std::mem::take(&mut self.evicted) as f64 / self.limit as f64).min(1.0);
        let step = span * self.divisible as f64;
        let (mut giver, mut taker) = (None, None);
        for (index, member) in self.members.iter().enumerate() {
            let mut ghosts = member.ghosts.lock();
            let worth = ghosts.end_epoch(span, self.limit);
            let quota = self.quota(member);
            let unused = quota.saturating_sub(member.usage.weight) as f64;
            let steps_unused = unused / (step + ghosts.mean_weight());
            // Quota that is far ahead of its member earns nothing.
            let rank = (
                if steps_unused > 2.0 { 0.0 } else { worth },
                -unused,
                -member.part,
            );
            if member.part > 0.0 && giver.is_none_or(|(least, _)| rank < least) {
                giver = Some((rank, index));
            }
            let could_use_more = steps_unused <= 1.0 && quota < member.usage.ceiling;
            if could_use_more && taker.is_none_or(|(most, _)| worth > most) {
                taker = Some((worth, index));
            }
        }
        if let (Some(((least, ..), giver)), Some((most, taker))) = (giver, taker)
            && most > least
        {
            let contrast = (most - least) / (most + least);
            let unmissed = self.members[giver].ghosts.lock().unmissed() / self.limit as f64;
            let pace = (PACE + HASTE * unmissed).min(1.0);
            let part = (span * pace * contrast).min(self.members[giver].part);
            self.members[giver].part -= part;
            self.members[taker].part += part;
        }
    }
}
