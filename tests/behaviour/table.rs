//! Holds the code to the table "What each call does" in docs/expiry.md.
//!
//! For each call that a row names, and each column, a fresh cache is set up so that only that column
//! shows. The call is made on key 1, and what happens is put into the table's own words.

use crate::support::*;
use samovar::{Change, Eviction};
use std::time::Duration;

const MANUAL: &str = include_str!("../../docs/expiry.md");

const SPAN: Duration = Duration::from_secs(100);
const BEFORE_THE_CALL: Duration = Duration::from_secs(10);

async fn make(call: &str, rig: &Rig) {
    let cache = &rig.cache;
    let compute = async |change| drop(cache.compute(1, async move |_| change).await);
    match call {
        "get" => drop(cache.get(&1).await),
        "get_entry" => drop(cache.get_entry(&1).await),
        "get_all" => drop(cache.get_all([1]).await),
        "get_or_load" => drop(cache.get_or_load(&1, async || Err(Down)).await),
        "get_if_present" => _ = cache.get_if_present(&1),
        "entry_if_present" => _ = cache.entry_if_present(&1),
        "insert_if_absent" => _ = cache.insert_if_absent(1, 11),
        "contains_key" => _ = cache.contains_key(&1),
        "iter" => cache.iter().for_each(drop),
        "hottest" => _ = cache.hottest(9),
        "snapshot" => _ = cache.snapshot(),
        "keep_fresh" => _ = [true, false].map(|on| cache.keep_fresh(&1, on)),
        "run_pending_tasks" => cache.run_pending_tasks().await,
        "insert" => cache.insert(1, 11),
        "insert_with_ttl" => cache.insert_with_ttl(1, 11, 3 * SPAN),
        "invalidate" => cache.invalidate(&1),
        "remove" => _ = cache.remove(&1),
        "update" => _ = cache.update(1, |_| Change::Put(11)),
        "Put" => compute(Ok(Change::Put(11))).await,
        "Keep" => compute(Ok(Change::Keep)).await,
        "Remove" => compute(Ok(Change::Remove)).await,
        "Err" => compute(Err(Down)).await,
        "refresh" | "Failed" => {
            let calls = rig.backend.calls();
            drop(cache.refresh(&1));
            settle().await;
            match rig
                .backend
                .held()
                .pop()
                .filter(|_| rig.backend.calls() > calls)
            {
                Some(reload) if call == "refresh" => reload.answer(11),
                Some(reload) => reload.fail(),
                None => {}
            }
        }
        other => panic!("the table names `{other}`, which this test does not know"),
    }
    settle().await;
}

/// Makes the call ten seconds after the write, and sees when `has_run_out` comes true.
async fn timer(
    call: &str,
    rig: &Rig,
    span: Duration,
    has_run_out: impl Fn() -> bool,
) -> &'static str {
    let written = tokio::time::Instant::now();
    pass(BEFORE_THE_CALL).await;
    make(call, rig).await;
    if !rig.cache.contains_key(&1) {
        return "ends";
    }
    for (word, moment) in [("stays", span), ("restarts", span + BEFORE_THE_CALL)] {
        tokio::time::sleep_until(written + moment - SECOND).await;
        assert!(!has_run_out(), "it ran out early");
        pass(2 * SECOND).await;
        if has_run_out() {
            return word;
        }
    }
    "ends"
}

/// Lets a hit start a reload, if one is due, and fails it.
async fn fail_a_reload(rig: &Rig) -> bool {
    rig.cache.get_if_present(&1);
    settle().await;
    let failed = rig.backend.held().pop().map(|reload| reload.fail());
    settle().await;
    failed.is_some()
}

async fn observe(call: &str, column: &str) -> &'static str {
    let builder = match column {
        "Lifetime" => Builder::new().expire_after_write(SPAN),
        "Idle time" => Builder::new().expire_after_access(SPAN),
        "Refresh interval" | "Back-off" => Builder::new().refresh_after_write(SPAN),
        _ => Builder::new().max_entries(9).eviction(Eviction::Lru),
    };
    let rig = &Rig::new(builder, Way::Get);
    let (cache, is_gone) = (&rig.cache, || !rig.cache.contains_key(&1));
    cache.insert(1, 10);
    match column {
        "Lifetime" | "Idle time" => timer(call, rig, SPAN, is_gone).await,
        "TTL" => {
            cache.insert_with_ttl(1, 10, 3 * SPAN);
            timer(call, rig, 3 * SPAN, is_gone).await
        }
        "Refresh interval" => {
            let is_due = || cache.entry_if_present(&1).unwrap().is_stale();
            timer(call, rig, SPAN, is_due).await
        }
        "Back-off" => {
            // Three failures in a row: the next try is due in four seconds.
            for wait in [SPAN, SECOND, 2 * SECOND] {
                pass(wait).await;
                assert!(fail_a_reload(rig).await);
            }
            if call == "Failed" {
                pass(4 * SECOND).await;
            }
            make(call, rig).await;
            for (word, wait) in [
                ("too soon", 3),
                ("stays", 1),
                ("too soon", 3),
                ("doubles", 1),
            ] {
                pass(wait * SECOND).await;
                if fail_a_reload(rig).await {
                    return word;
                }
            }
            assert!(
                cache
                    .entry_if_present(&1)
                    .is_none_or(|entry| !entry.is_stale())
            );
            "ends"
        }
        "Recency" => {
            cache.insert(2, 20);
            make(call, rig).await;
            match cache.coldest(9).iter().position(|&(key, _)| key == 1) {
                Some(0) => "stays",
                Some(_) => "used",
                None => "ends",
            }
        }
        "Reload in flight" => {
            let (refresh, reload) = (cache.refresh(&1), rig.backend.call().await);
            make(call, rig).await;
            reload.answer(99);
            assert_eq!(refresh.await, Ok(99));
            let has_landed = cache.get_if_present(&1) == Some(99);
            if has_landed { "goes on" } else { "discarded" }
        }
        other => panic!("the table has a column `{other}`, which this test does not know"),
    }
}

#[tokio::test(start_paused = true)]
async fn each_call_does_what_the_manual_s_table_says() {
    let lines = MANUAL
        .lines()
        .skip_while(|line| !line.starts_with("| Call on a live entry"));
    let cells =
        |line: &'static str| Vec::from_iter(line.trim_matches('|').split('|').map(str::trim));
    let rows = Vec::from_iter(lines.take_while(|line| line.starts_with('|')).map(cells));
    assert!(rows.len() > 10 && rows[0].len() == 8);
    for row in &rows[2..] {
        for call in row[0].split('`').skip(1).step_by(2) {
            for (column, said) in rows[0].iter().zip(row).skip(1) {
                println!("{call}: {column}");
                assert_eq!(observe(call, column).await, *said, "{call}: {column}");
            }
        }
    }
}
