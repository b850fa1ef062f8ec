//! Builds the examples and runs them.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::NamedTempFile;

const EXAMPLES: [&str; 4] = ["batch", "config", "replay", "stampede"];

/// An example that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(180);

/// `cargo test` has built the examples already, but `--test examples` and `--all-targets` have not.
static PROGRAMS: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "build",
        "--offline",
        "--message-format=json-render-diagnostics",
    ]);
    cargo.args(EXAMPLES.map(|name| format!("--example={name}")));
    // The examples need no feature. Matching the usual ways to test only saves a second build.
    if cfg!(all(feature = "disk", feature = "http", feature = "redis")) {
        cargo.arg("--all-features");
    }
    if !cfg!(debug_assertions) {
        cargo.arg("--release");
    }
    // Some build scripts run again when they see these, which cargo sets for a test.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    let output = cargo
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let program = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        let name = message["target"]["name"].as_str()?.to_owned();
        Some((name, message["executable"].as_str()?.into()))
    };
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(program)
        .collect()
});

pub(crate) fn run(example: &str, args: &[&str]) -> Output {
    run_with_input(example, args, b"")
}

/// The input and the output must each fit in a pipe's buffer.
pub(crate) fn run_with_input(example: &str, args: &[&str], input: &[u8]) -> Output {
    let mut child = Command::new(&PROGRAMS[example])
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > PATIENCE {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    child.wait_with_output().unwrap()
}

/// What a run printed, given that it succeeded and printed no error or progress.
#[track_caller]
pub(crate) fn stdout(output: Output) -> String {
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stdout).unwrap()
}

/// The message of a run, given that it failed without a panic and printed no result.
#[track_caller]
pub(crate) fn error(output: Output) -> String {
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub(crate) fn json(output: Output) -> Value {
    serde_json::from_str(&stdout(output)).unwrap()
}

/// The JSON that a run printed, and whatever it noted or warned of.
#[track_caller]
pub(crate) fn noted(mut output: Output) -> (Value, String) {
    let notes = String::from_utf8(std::mem::take(&mut output.stderr)).unwrap();
    assert!(output.status.success(), "{notes}");
    (json(output), notes)
}

/// Runs `replay` on a file named `*.trace` that holds `trace`.
pub(crate) fn replay(trace: impl AsRef<[u8]>, options: &str) -> Output {
    let mut file = NamedTempFile::with_suffix(".trace").unwrap();
    file.write_all(trace.as_ref()).unwrap();
    let mut args = vec![file.path().to_str().unwrap()];
    args.extend(options.split_whitespace());
    run("replay", &args)
}
