//! Joining a pool, and the pool as its member's budget.

use super::ghosts::Ghosts;
use super::roster::{Member, MemberId};
use super::turn::PoolTurn;
use super::{GiveWay, Pool};
use crate::budget::{Budget, Consumer, Turn};
use crate::error::BuildError;
use crate::sync::Mutex;
use crate::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;

/// The pool and the cache hold each other until the cache is closed and calls [`Budget::leave`].
struct Membership {
    pool: Pool,
    id: MemberId,
    ghosts: Option<Arc<Mutex<Ghosts>>>,
}

impl Pool {
    pub(crate) fn join(
        &self,
        cache: Arc<dyn Consumer>,
        name: Option<Arc<str>>,
        floor: u64,
    ) -> Result<Box<dyn Budget>, BuildError> {
        let mut roster = self.0.roster.lock();
        if floor > 0 && roster.promised() + u128::from(floor) > roster.goal.into() {
            return Err(BuildError::Invalid {
                setting: "min_weight",
                expected: "no more than the pool's limit, less the `min_weight` of its other caches",
            });
        }
        let member = Member::new(cache, name, floor);
        let judged = roster.give_way == GiveWay::FewestHits;
        Ok(Box::new(Membership {
            pool: self.clone(),
            ghosts: judged.then(|| Arc::clone(&member.ghosts)),
            id: roster.add(member),
        }))
    }
}

impl Budget for Membership {
    fn waves_through(&self, weight: u64) -> bool {
        let pool = &self.pool.0;
        let charge = weight.max(pool.least_charge.load(Relaxed));
        let spend = |credit: u64| credit.checked_sub(charge);
        pool.credit.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }

    fn turn(&self) -> Box<dyn Turn + '_> {
        Box::new(PoolTurn::take(&self.pool.0, Some(self.id)))
    }

    fn room(&self) -> u64 {
        (self.pool.max_weight()).saturating_sub(self.pool.weighted_size())
    }

    fn missed(&self, hash: u32) {
        if let Some(ghosts) = &self.ghosts {
            ghosts.lock().missed(hash);
        }
    }

    fn settle(&self) {
        PoolTurn::take(&self.pool.0, None).settle();
    }

    fn leave(&self) {
        let member = self.pool.0.roster.lock().remove(self.id);
        drop(member);
    }
}
