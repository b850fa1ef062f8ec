//! A failure is remembered in a second store, under other locks, and still never outlives a write.

use super::source::{DOWN, Stage};
use super::{check, dawdle, fork};
use crate::CacheBuilder;
use shuttle::future::block_on;
use std::time::Duration;

#[test]
fn invalidation_clears_a_failure_in_flight() {
    check(|| {
        let builder = CacheBuilder::new().cache_errors(Duration::from_secs(60));
        let stage = Stage::new(builder.without_background_task(), DOWN);
        let reader = fork(&stage, async |stage| stage.get().await);
        dawdle();
        stage.source.set(1);
        stage.invalidate();
        reader();
        assert_eq!(block_on(stage.get()), Some(1));
    });
}
