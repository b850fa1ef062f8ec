#!/usr/bin/env bash
# The HTTP layer's tests that start a redis-server of their own.
set -euo pipefail

if ! command -v redis-server >/dev/null; then
  apt-get update -qq && apt-get install -y -qq redis-server
fi
# One at a time, since one of them holds an invalidation to 200 ms.
cargo test --all-features --test middleware -- --ignored --test-threads 1
