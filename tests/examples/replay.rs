//! The options and output of `replay`.

use serde_json::json;

use crate::program::{error, json, replay, run, stdout};

#[test]
fn json_is_one_object_of_four_figures() {
    let expected = json!({"requests": 4, "hit_ratio": 25.0, "keys_loaded": 3, "backend_calls": 3});
    assert_eq!(json(replay("1\n2\n1\n3\n", "--size 10 --json")), expected);
}

#[test]
fn with_no_file_it_makes_a_zipf_workload() {
    let outcome = json(run("replay", &["--size", "10000", "--json"]));
    assert_eq!(outcome["requests"], 500_000);
    // A tenth of the keys draws 69% of the requests; uniform keys would give 10%.
    assert!(
        (55.0..70.0).contains(&outcome["hit_ratio"].as_f64().unwrap()),
        "{outcome}"
    );
}

#[test]
fn the_cache_is_held_to_its_size_exactly() {
    let hit_ratio = |keys: u32| {
        let trace = format!("0 {keys}\n").repeat(4);
        json(replay(trace, "--size 1000 --policy lru --json"))["hit_ratio"].clone()
    };
    assert_eq!(hit_ratio(1000), 75.0);
    assert_eq!(hit_ratio(1001), 0.0);
}

#[test]
fn a_request_that_waits_for_a_load_is_neither_a_hit_nor_a_load() {
    let outcome = json(replay(
        "7\n7\n7\n7\n",
        "--size 10 --tasks 4 --latency-ms 1500 --json",
    ));
    assert_eq!(
        outcome,
        json!({"requests": 4, "hit_ratio": 0.0, "keys_loaded": 1, "backend_calls": 1})
    );
}

#[test]
fn batching_gathers_the_misses_of_many_tasks() {
    let options = "--size 100 --tasks 256 --latency-ms 2 --json";
    assert_eq!(json(replay("0 5000", options))["backend_calls"], 5000);
    let batched = json(replay("0 5000", &format!("{options} --batch 64")));
    assert_eq!(batched["keys_loaded"], 5000);
    let calls = batched["backend_calls"].as_u64().unwrap();
    assert!((5000 / 64..=1000).contains(&calls), "{batched}");
}

#[test]
fn a_sweep_gives_every_size_with_every_policy() {
    // Key 1 is used again in time for LRU to keep it, but FIFO does not care.
    let (trace, options) = ("1\n2\n1\n3\n1\n", "--size 3,2 --policy lru,fifo");
    let rows = json(replay(trace, &format!("{options} --json")));
    let rows: Vec<_> = (rows.as_array().unwrap().iter())
        .map(|row| json!([row["size"], row["policy"], row["hit_ratio"]]))
        .collect();
    let expected = json!([
        [2, "lru", 40.0],
        [2, "fifo", 20.0],
        [3, "lru", 40.0],
        [3, "fifo", 40.0]
    ]);
    assert_eq!(json!(rows), expected);

    let table = stdout(replay(trace, options)).replace(' ', "");
    assert!(
        table.contains("|2|lru|40.00%|3|3|\n|2|fifo|20.00%|4|4|\n"),
        "{table}"
    );
}

#[test]
fn a_chart_names_each_policy_and_size() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, chart) = (
        folder.path().join("a&b.log"),
        folder.path().join("sweep.svg"),
    );
    std::fs::write(&trace, "0 50\n0 50\n").unwrap();
    let paths = [&trace, &chart].map(|path| path.to_str().unwrap());
    stdout(run(
        "replay",
        &[
            paths[0],
            "--chart",
            paths[1],
            "--size=17,170",
            "--policy=lru,clock",
        ],
    ));
    let svg = std::fs::read_to_string(chart).unwrap();
    for label in ["lru", "clock", "17", "170"] {
        assert!(svg.lines().any(|line| line == label), "no {label} in {svg}");
    }
    assert!(svg.contains("a&amp;b.log"));
    assert_eq!(svg.matches("<circle").count(), 4);
}

#[test]
fn bad_options_are_named() {
    for (options, expected) in [
        ("", "--size"),
        ("--size 0", "from 1 up"),
        ("--size 10,000", "thousands separator"),
        ("--size 5 --tasks 0", "--tasks"),
        ("--size 5 --batch 0", "--batch"),
        ("--size 5 --policy random", "random"),
        ("--size 5 --miss-cost money", "money"),
        ("--size 5 --miss-cost load-time", "needs --cost"),
        ("--size 5 --miss-cost weight", "needs --weight"),
        ("--size 5 --miss-cost equal --policy lru", "w-tinylfu"),
        ("--size 5 --chart keys.log", ".svg"),
        (
            "--size 5 --chart no/such/folder.svg",
            "folder does not exist",
        ),
    ] {
        let message = error(replay("1\n", options));
        assert!(message.contains(expected), "`{options}` gave {message}");
    }
}

#[test]
fn a_missing_or_empty_trace_is_an_error() {
    let message = error(run("replay", &["no-such.trace", "--size", "5"]));
    assert!(message.contains("cannot open no-such.trace"), "{message}");
    assert!(error(replay("\n \n", "--size 5")).contains(".trace holds no requests"));
}

#[test]
fn a_pipe_serves_one_case_but_not_a_sweep() {
    let piped = |name, sizes, input| {
        crate::program::run_with_input("replay", &[name, "--json", "--size", sizes], input)
    };
    assert_eq!(json(piped("-", "5", b"a\nb\na\na\n"))["hit_ratio"], 50.0);
    assert!(error(piped("-", "5", b"a\nb c d\n")).contains("standard input:2: "));
    assert!(error(piped("-", "5,6", b"")).contains("only once"));
    let (_, notes) = crate::program::noted(piped("-", "5", b"key,n\na,1\n,2\n"));
    assert!(
        notes.contains("`key`") && notes.contains("skipped"),
        "{notes}"
    );
    if cfg!(unix) {
        assert_eq!(json(piped("/dev/stdin", "5", b"a\na\n"))["hit_ratio"], 50.0);
        assert!(error(piped("/dev/stdin", "5,6", b"")).contains("only once"));
    }
}

#[test]
fn weights_make_the_size_a_limit_on_their_sum() {
    let trace = "key,bytes\na,600\nb,0.4kB\na,600\nb,400\n";
    let outcome = |size| {
        let options = format!("--key key --weight bytes --policy lru --json --size {size}");
        let outcome = json(replay(trace, &options));
        json!([outcome["hit_ratio"], outcome["weight_saved"]])
    };
    assert_eq!(outcome("1kB"), json!([50.0, 50.0]));
    assert_eq!(outcome("999"), json!([0.0, 0.0]));
    assert_eq!(outcome("500"), json!([25.0, 20.0]));
}

#[test]
fn costs_are_read_in_their_unit_and_not_waited_for() {
    for (name, options) in [
        ("took_s", ""),
        ("tookSeconds", ""),
        ("took", "--cost-unit s"),
    ] {
        let trace = format!("key;{name}\na;10000\nb;20000000ms\na;10000,0\n");
        let options = format!("--key 1 --cost 2 --policy lru --size 9 --json {options}");
        assert_eq!(json(replay(trace, &options))["time_saved"], 25.0, "{name}");
    }
}

#[test]
fn each_cost_of_a_miss_wins_by_its_own_measure_and_is_charted() {
    // The first 200 keys are asked for the most, the next 200 are slow, and the rest are light.
    let keys = (0..200).chain(0..1_400).cycle().take(24_000);
    let row = |key| {
        let (bytes, millis) = [(1000, 1), (1000, 100), (20, 1)][2.min(key as usize / 200)];
        format!("{key},{bytes},{millis}\n")
    };
    let trace = "key,bytes,ms\n".to_owned() + &keys.map(row).collect::<String>();
    let folder = tempfile::tempdir().unwrap();
    let chart = folder.path().join("costs.svg");
    let options = "--key 1 --weight 2 --cost 3 --size 200kB --policy w-tinylfu,lru --json --chart";
    let rows = json(replay(trace, &format!("{options} {}", chart.display())));
    let rows = rows.as_array().unwrap();
    let names: Vec<_> = rows.iter().map(|row| &row["miss_cost"]).collect();
    assert_eq!(json!(names), json!(["equal", "weight", "load-time", null]));
    let figure = |row: usize, field| rows[row][field].as_f64().unwrap();
    assert!(figure(0, "hit_ratio") > figure(1, "hit_ratio") + 15.0);
    assert!(figure(1, "weight_saved") > figure(2, "weight_saved") + 5.0);
    assert!(figure(2, "time_saved") > figure(0, "time_saved") + 30.0);

    let svg = std::fs::read_to_string(chart).unwrap();
    for label in ["w-tinylfu, load-time", "Time saved (%)", "200.0 kB"] {
        assert!(svg.lines().any(|line| line == label), "no {label} in {svg}");
    }
    assert_eq!(svg.matches("<circle").count(), 12);
}
