//! What every policy promises the store.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::{Counters, hash, kinds, seeded};
use crate::policy::{EntryId, Eviction, Hits, LoadTime, MAX_HITS, MAX_SECOND_CHANCES, PolicyKind};

#[derive(Clone, Debug)]
enum Step {
    Write(EntryId, u64, Option<LoadTime>),
    Read(EntryId),
    Remove(EntryId),
    Rename(EntryId, EntryId),
    Shrink,
    SetCapacity(u64),
    EvictToCapacity,
    Clear,
}

fn capacities() -> impl Strategy<Value = u64> {
    prop_oneof![2 => 0..3_u64, 6 => 3..60_u64, 1 => Just(u64::MAX)]
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let ids = || 0..40_u32;
    let weights = prop_oneof![12 => Just(1), 4 => 1..20_u64, 1 => u64::MAX - 2..];
    let times = prop::option::of((0..64_u32).prop_map(|bits| LoadTime::from_nanos(1 << bits)));
    let step = prop_oneof![
        80 => (ids(), weights, times).prop_map(|(id, weight, time)| Step::Write(id, weight, time)),
        60 => ids().prop_map(Step::Read),
        10 => ids().prop_map(Step::Remove),
        20 => (ids(), ids()).prop_map(|(from, to)| Step::Rename(from, to)),
        5 => Just(Step::Shrink),
        5 => capacities().prop_map(Step::SetCapacity),
        40 => Just(Step::EvictToCapacity),
        1 => Just(Step::Clear),
    ];
    prop::collection::vec(step, 0..300)
}

fn check_against_a_map(kind: PolicyKind, mut capacity: u64, steps: &[Step]) {
    let mut policy = kind.build(capacity);
    let mut counters = Counters::default();
    let mut held = BTreeMap::new();
    let mut newest = None;
    for step in steps {
        match *step {
            Step::Write(id, weight, time) => {
                if let Some(time) = time {
                    policy.record_load(id, hash(id.into()), time);
                }
                assert_eq!(policy.contains(id), held.contains_key(&id));
                if held.insert(id, weight).is_some() {
                    policy.update(id, weight);
                } else {
                    policy.insert(id, hash(id.into()), weight);
                    newest = Some(id);
                }
            }
            Step::Read(id) if policy.needs_reads() => policy.record_read(id),
            Step::Read(id) => counters.hit(id),
            Step::Remove(id) => {
                policy.remove(id);
                held.remove(&id);
            }
            Step::Rename(_, to) if held.contains_key(&to) => {}
            Step::Rename(from, to) => {
                let renamed = |id| if id == from { to } else { id };
                let order = policy.coldest(usize::MAX).into_iter().map(renamed);
                policy.rename(from, to);
                assert!(order.eq(policy.coldest(usize::MAX)), "{kind:?}");
                if let Some(weight) = held.remove(&from) {
                    held.insert(to, weight);
                    newest = newest.filter(|&id| id != to).map(renamed);
                }
            }
            Step::Shrink => policy.shrink(),
            Step::SetCapacity(new) => {
                capacity = new;
                policy.set_capacity(new);
            }
            Step::EvictToCapacity => {
                while policy.weight() > capacity.into() {
                    let id = policy.evict(&mut counters).expect("entries are held");
                    assert!(held.remove(&id).is_some(), "{kind:?} evicted a stranger");
                    assert!(
                        Some(id) != newest || held.is_empty(),
                        "{kind:?} lost the newest"
                    );
                }
            }
            Step::Clear => {
                policy.clear();
                held.clear();
            }
        }
        policy.validate();
        assert_eq!(
            policy.weight(),
            held.values().copied().map(u128::from).sum()
        );
    }

    let mut coldest = policy.coldest(usize::MAX);
    assert!(policy.hottest(usize::MAX).iter().eq(coldest.iter().rev()));
    assert!(policy.coldest(3).iter().eq(coldest.iter().take(3)));
    coldest.sort_unstable();
    assert!(coldest.iter().eq(held.keys()));
    let mut evicted: Vec<_> = std::iter::from_fn(|| policy.evict(&mut counters)).collect();
    evicted.sort_unstable();
    assert_eq!(evicted, coldest);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_policy_holds_what_it_was_given(capacity in capacities(), steps in steps()) {
        for kind in kinds() {
            check_against_a_map(kind, capacity, &steps);
        }
    }
}

/// Readers so busy that every entry has been hit whenever it is looked at.
struct AlwaysHit {
    looks: u32,
}

impl Hits for AlwaysHit {
    fn take(&mut self, _id: EntryId) -> u8 {
        self.looks += 1;
        MAX_HITS
    }
}

#[test]
fn an_eviction_does_bounded_work_while_hits_keep_arriving() {
    for kind in kinds() {
        let mut policy = kind.build(2000);
        (0..2000).for_each(|id| policy.insert(id, hash(id.into()), 1));
        for id in 2000..2200 {
            policy.insert(id, hash(id.into()), 1);
            let mut hits = AlwaysHit { looks: 0 };
            assert!(policy.evict(&mut hits).is_some_and(|evicted| evicted != id));
            assert!(hits.looks <= 3 * (MAX_SECOND_CHANCES + 1), "{kind:?}");
        }
        policy.validate();
    }
}

#[test]
fn an_entry_of_most_of_the_limit_displaces_hot_ones() {
    for kind in kinds() {
        let mut policy = kind.build(100);
        for id in 0..100 {
            policy.insert(id, hash(id.into()), 1);
            policy.record_read(id);
        }
        policy.insert(100, hash(100), 60);
        while policy.weight() > 100 {
            policy.evict(&mut AlwaysHit { looks: 0 });
        }
        assert!(policy.contains(100), "{kind:?}");
        assert_eq!(policy.weight(), 100);
    }
}

#[test]
fn names_parse_back_in_any_case() {
    for eviction in Eviction::ALL {
        assert_eq!(eviction.to_string().parse(), Ok(eviction));
        assert_eq!(eviction.to_string().to_uppercase().parse(), Ok(eviction));
    }
    assert!("".parse::<Eviction>().is_err());
}
