#!/usr/bin/env bash
# Keeps the fuzz targets and their hooks formatted and compiling. fuzz/README.md says how to run them.
set -euo pipefail
cd "$(dirname "$0")/../.."

cargo fmt --manifest-path fuzz/Cargo.toml --check
cargo clippy --locked --all-features --lib -- --cfg fuzzing -D warnings
# The fuzz crate has no lock file of its own, and starts from the library's.
cp Cargo.lock fuzz/
RUSTFLAGS="--cfg fuzzing" cargo clippy --manifest-path fuzz/Cargo.toml --no-default-features -- -D warnings
