//! The sample's bounds, and the watching of bursts. `tests/` compares the curve with real caches.

use super::miniature::Profile;
use super::sample::Sample;
use super::*;
use crate::clock::NEVER;
use crate::policy::{Eviction, LoadTime};
use fastrand::Rng;

const KIND: PolicyKind = PolicyKind {
    eviction: Eviction::WTinyLfu,
    by_value: true,
};

fn hash(key: u64) -> u32 {
    Rng::with_seed(key).u32(..)
}

#[test]
fn the_sample_stays_whole_and_bounded_whatever_happens() {
    let (mut sample, mut random) = (Sample::new(KIND, 1000), Rng::with_seed(1));
    for step in 0..200_000 {
        let (hash, now) = (hash(random.u64(..60_000)), step * 1_000_000);
        let span = |random: &mut Rng| [0, 9_000_000_000, NEVER, NEVER][random.usize(..4)];
        match random.u32(..50_000) {
            0 => sample.remove_from(0),
            1..5 => sample.set_limit([0, 1, 300, 50_000, 1 << 62, u64::MAX][random.usize(..6)]),
            5..2000 => sample.remove(hash),
            2000..25_000 => _ = sample.request(hash, random.bool(), now),
            _ => {
                let profile = Profile {
                    weight: [0, 1, 1, 1, 7, u64::MAX][random.usize(..6)],
                    load_time: Some(LoadTime::from_nanos(random.u64(..1 << 30))),
                    lifetime: span(&mut random),
                    idle_time: span(&mut random),
                };
                sample.write(hash, profile, random.bool(), now);
            }
        }
        if step % 2000 == 0 {
            sample.validate();
        }
    }
}

#[test]
fn the_sample_narrows_for_a_large_cache_and_widens_again_for_a_small_one() {
    let (mut sample, mut keys) = (Sample::new(KIND, 100_000), (0..).map(hash));
    let mut write = |sample: &mut Sample| {
        for hash in keys.by_ref().take(100_000) {
            sample.write(hash, Profile::PLAIN, false, 0);
        }
        sample.validate();
    };
    write(&mut sample);
    assert!(sample.threshold() < u32::MAX / 10);
    sample.set_limit(200);
    write(&mut sample);
    assert_eq!(sample.threshold(), u32::MAX);
}

#[test]
fn where_all_requests_hit_few_are_simulated_and_the_curve_stays_true() {
    const KEYS: u64 = 100;
    let curve = SizeCurve::new(KIND, KEYS, Arc::new(Timekeeper::new(None)));
    let mut random = Rng::with_seed(1);
    for _ in 0..40 * BURST {
        curve.request(hash(random.u64(..KEYS)), true);
    }
    assert!(curve.counts().watched <= 2 * BURST);
    for (estimate, truth) in curve.estimates().iter().zip([0.25, 0.5, 1.0, 1.0, 1.0]) {
        assert!((estimate.hit_ratio() - truth).abs() < 0.01, "{estimate:?}");
    }
}

#[test]
fn watching_resumes_as_soon_as_misses_set_in() {
    let curve = SizeCurve::new(KIND, 100, Arc::new(Timekeeper::new(None)));
    (0..2 * BURST).for_each(|request| curve.request(hash(request % 100), true));
    assert_eq!(curve.counts().watched, BURST);
    (0..2 * BURST).for_each(|key| curve.request(hash(key), false));
    assert_eq!(curve.counts().watched, 2 * BURST);
}
