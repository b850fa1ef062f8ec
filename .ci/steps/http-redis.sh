#!/usr/bin/env bash
# The HTTP layer's tests that start a redis-server of their own.
set -euo pipefail
source .ci/need.sh

need redis-server
# One at a time, since one of them holds an invalidation to 200 ms.
cargo test --all-features --test middleware -- --ignored --test-threads 1
