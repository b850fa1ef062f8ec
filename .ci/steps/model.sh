#!/usr/bin/env bash
# Lints and runs the model checks in tests/internal/models, or only runs those whose names start with
# the first argument. The cfg goes to this crate alone: in RUSTFLAGS it would rebuild every dependency.
set -euo pipefail
cd "$(dirname "$0")/../.."

if (($# == 0)); then
  cargo clippy --locked --all-features --lib --profile test -- --cfg shuttle -D warnings
fi

binary=$(cargo rustc --locked --all-features --lib --profile test \
  --message-format json-render-diagnostics -- --cfg shuttle | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
filter="models::${1:-}"
if ! "$binary" --list "$filter" | grep ': test$' >/dev/null; then
  echo "no model's name starts with $filter" >&2
  exit 1
fi
"$binary" "$filter" "${@:2}"
