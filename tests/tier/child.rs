//! A test that runs again in a child process, to be killed or kept short of something.

#![cfg(unix)]

use std::{
    env,
    io::{BufRead, BufReader, Lines},
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Stdio},
};

const FOLDER: &str = "SAMOVAR_TEST_FOLDER";
const ROUND: &str = "SAMOVAR_TEST_ROUND";

/// This test binary again, running one test with `FOLDER` set, which makes that test the child.
pub(crate) struct Rerun {
    pub(crate) process: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Rerun {
    pub(crate) fn start(test: &str, shell_setup: &str, folder: &Path, round: u64) -> Self {
        let mut process = Command::new("sh")
            .args(["-c", &format!("{shell_setup} exec \"$@\""), "sh"])
            .arg(env::current_exe().unwrap())
            .args([
                "--exact",
                test,
                "--nocapture",
                "--include-ignored",
                "--quiet",
            ])
            .env(FOLDER, folder)
            .env(ROUND, round.to_string())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, lines }
    }

    pub(crate) fn next_report(&mut self) -> Option<String> {
        self.lines
            .find_map(|line| Some(line.unwrap().strip_prefix("> ")?.to_owned()))
    }
}

impl Drop for Rerun {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub(crate) fn child_folder() -> Option<PathBuf> {
    env::var_os(FOLDER).map(PathBuf::from)
}

pub(crate) fn child_round() -> u64 {
    env::var(ROUND).unwrap().parse().unwrap()
}
