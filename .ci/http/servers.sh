# shellcheck shell=bash
# Sourced by the HTTP steps: a scratch folder, and servers that end with the script.

work=$(mktemp -d)
pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; rm -rf "$work"' EXIT

# Builds an example, and prints the path of its binary.
example() {
  cargo build --all-features --example "$1" --message-format json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p' | tail -n 1
}

# Starts a server, and sets $url to the loopback address that it prints.
start() {
  local log="$work/server-${#pids[@]}.log"
  : >"$log"
  "$@" >>"$log" 2>&1 &
  pids+=($!)
  for _ in $(seq 600); do
    url=$(grep -o -m 1 'http://127\.0\.0\.1:[0-9]*' "$log") && return
    kill -0 "${pids[-1]}" 2>/dev/null || break
    sleep 0.1
  done
  cat "$log" >&2
  echo "did not start: $*" >&2
  return 1
}
