#!/usr/bin/env bash
# The tier tests that the plain test command leaves out: those that start a redis-server of their
# own on loopback, and the one that kills a child process 200 times.
set -euo pipefail

missing=()
for program in redis-server openssl; do
  command -v "$program" >/dev/null || missing+=("$program")
done
if ((${#missing[@]})); then
  as_root=()
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

cargo test --locked --all-features --test tier -- --ignored
