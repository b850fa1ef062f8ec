//! Telling the size curve what happens to the cache.

use super::Store;
use crate::bounds::{Hashing, Key, Value};
use crate::budget::saturate;
use crate::clock::NEVER;
use crate::size_curve::miniature::Profile;
use crate::size_curve::{SizeCurve, Written};
use crate::table::claims::Channel;
use crate::table::shard::Measures;
use crate::times::{Event, Lifetime, TimeRules, Times, Write};

/// The curve follows a share of a pool once that has moved by one part in this many.
const SHARE_PLAY: u64 = 8;

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Counts a lookup for a curve that counts only those that are reported.
    #[cfg(feature = "http")]
    pub(crate) fn report_lookup<Q: std::hash::Hash + ?Sized>(&self, key: &Q, found: bool) {
        if let Some(curve) = &self.curve {
            curve.request(self.hash(key).short(), found);
        }
    }

    /// Passes on a value, even one too heavy for this cache, since a larger one might keep it.
    #[inline(never)]
    pub(super) fn simulate_write(
        &self,
        curve: &SizeCurve,
        hash: u32,
        measures: Measures,
        rules: &TimeRules,
    ) {
        curve.write(hash, || {
            let (now, lifetime) = (self.clock.now(), measures.lifetime);
            let written = Event::Written {
                how: Write::Fresh,
                lifetime,
                refresh: measures.refresh,
                salt: hash.into(),
            };
            let times = Times::NONE.after(written, rules, now);
            let profile = Profile {
                weight: measures.weight,
                load_time: measures.load_time,
                lifetime: match times.deadline() {
                    NEVER => NEVER,
                    deadline => deadline.saturating_sub(now),
                },
                idle_time: match lifetime {
                    Lifetime::Given(_) => NEVER,
                    _ => rules.after_access,
                },
            };
            Written {
                profile,
                refreshes: times.due_at() != NEVER,
                now,
            }
        });
    }

    /// Centres the curve on `limit`, or on the cache's own if that is lower.
    pub(crate) fn centre_curve(&self, limit: u64) {
        if let Some(curve) = &self.curve {
            curve.set_limit(limit.min(self.upkeep.limit()));
        }
    }

    /// In a pool, what a cache holds is its limit if it `was_cut` to that, or has grown to it.
    pub(super) fn follow_share(&self, was_cut: bool) {
        if let Some(curve) = &self.curve {
            let (limit, held) = (curve.limit(), saturate(self.table.totals().weight));
            if (was_cut || held > limit) && held.abs_diff(limit) > limit / SHARE_PLAY {
                self.centre_curve(held);
            }
        }
    }
}
