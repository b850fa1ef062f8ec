//! Runs each example as a user would, and checks what it prints.

mod program;
mod replay;
mod trace_fields;
mod trace_format;

use program::{run, stdout};

#[test]
fn stampede_shares_one_load_and_refreshes_a_stale_value() {
    let expected = "1000 callers missed at once; backend queries: 1\n\
                    stale, served at once: price of tea, version 1\n\
                    refreshed meanwhile:   price of tea, version 2\n";
    assert_eq!(stdout(run("stampede", &[])), expected);
}

#[test]
fn config_outlasts_a_broken_source_and_picks_up_the_mended_one() {
    let text = stdout(run("config", &[]));
    let lines: Vec<&str> = text.lines().collect();
    assert_eq!(lines[0], "at start: rate_limit = 100");
    assert!(
        lines[1].starts_with("source broken: rate_limit = 100,"),
        "{text}"
    );
    assert_eq!(lines[2..], ["source mended: rate_limit = 250"]);
}

#[test]
fn batch_saves_most_queries() {
    let text = stdout(run("batch", &[]));
    let figures: Vec<u32> = text
        .lines()
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect();
    let [singly, batched, saved, get_all] = figures[..] else {
        panic!("expected four figures in {text}");
    };
    assert_eq!((singly, get_all), (1000, 1));
    // Ten full batches, and more where a busy machine lets the delay run out.
    assert!((10..=200).contains(&batched), "{text}");
    assert_eq!(saved, singly - batched);
}
