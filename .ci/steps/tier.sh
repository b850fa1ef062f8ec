#!/usr/bin/env bash
# The tier tests that the plain test command leaves out: those that start a redis-server of their
# own on loopback, and the one that kills a child process 200 times.
set -euo pipefail
source .ci/need.sh

need redis-server openssl

cargo test --locked --all-features --test tier -- --ignored
