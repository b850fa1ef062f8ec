//! Random sequences of every public operation, checked against a reference model.
//!
//! `case` makes the settings and the steps. `run` performs each step on a real cache and logs what
//! the cache then does (`events`). `entries` and `loads` are the reference, which follows that log
//! and panics at anything it does not allow.

mod case;
mod entries;
mod events;
mod loads;
mod run;
mod setup;

use crate::RemovalCause::{Expired, Explicit, Replaced, Size};
use case::{Scale, case};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use std::cell::RefCell;
use std::collections::HashSet;

/// Runs one in `share` of the cases asked for, and returns the most buffered writes seen.
fn check(scale: Scale, share: u32) -> usize {
    let number = |name: &str, default: u32| {
        std::env::var(name).map_or(default, |text| text.parse().expect(name))
    };
    let mut runner = TestRunner::new(Config {
        cases: number("SAMOVAR_CASES", 600) / share,
        rng_seed: RngSeed::Fixed(number("SAMOVAR_SEED", 1).into()),
        failure_persistence: None,
        max_shrink_iters: 2_000,
        ..Config::default()
    });
    let seen = RefCell::new((HashSet::new(), 0));
    let result = runner.run(&case(scale), |(settings, steps)| {
        let (causes, backlog) = run::run(settings, &steps);
        let mut seen = seen.borrow_mut();
        seen.0.extend(causes);
        seen.1 = backlog.max(seen.1);
        Ok(())
    });
    if let Err(failure) = result {
        panic!("{failure}");
    }
    let (causes, backlog) = seen.into_inner();
    assert_eq!(causes, HashSet::from([Explicit, Replaced, Expired, Size]));
    backlog
}

#[test]
fn small_caches_follow_the_reference() {
    check(Scale::Small, 1);
}

#[test]
fn caches_that_batch_their_writes_follow_the_reference() {
    assert!(check(Scale::Large, 15) > 3, "no write was ever buffered");
}
