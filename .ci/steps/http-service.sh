#!/usr/bin/env bash
# Runs examples/service both ways: measuring itself, and serving.
set -euo pipefail
source .ci/http/servers.sh
source .ci/need.sh

need curl

# Fails unless the output of a command matches a pattern.
expect() {
  local pattern=$1 output
  output=$("${@:2}")
  grep -Eq -- "$pattern" <<<"$output" || {
    printf 'expected /%s/ from %s, but got:\n%s\n' "$pattern" "${*:2}" "$output" >&2
    return 1
  }
}
fetch() { curl --silent --show-error --include --noproxy '*' --max-time 60 "$@"; }

service=$(example service)
expect 'queries saved \([5-9][0-9]\.' timeout 300 "$service" --requests 3000

start "$service" --listen 127.0.0.1:0
expect 'cache-status: pages; fwd=uri-miss.*stored' fetch "$url/categories/7"
expect 'cache-status: pages; hit' fetch "$url/categories/7"
expect '"reviews":50' fetch "$url/products/7"
expect '"reviews":50' fetch "$url/products/7"
expect '^shop_queries_total 2$' fetch "$url/metrics"
expect '^samovar_hits_total\{cache="products"\} 1$' fetch "$url/metrics"

expect '303 See Other' fetch --request POST "$url/products/7/reviews?stars=5"
expect '"reviews":51' fetch "$url/products/7"
expect 'cache-status: pages; fwd=uri-miss' fetch "$url/categories/7"
expect '404 Not Found' fetch "$url/products/999999"
echo "examples/service works"
