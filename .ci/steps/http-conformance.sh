#!/usr/bin/env bash
# Scores examples/proxy against the npm package http-cache-tests. Arguments go to the proxy.
set -euo pipefail
source .ci/http/servers.sh
source .ci/need.sh

need npm
cp .ci/http/{package.json,package-lock.json,score.mjs,loopback.cjs} "$work"
(cd "$work" && npm ci --ignore-scripts --no-audit --no-fund --loglevel error)
proxy=$(example proxy)

start env npm_config_protocol=http npm_config_port=0 npm_config_pidfile="$work/origin.pid" \
  node --require "$work/loopback.cjs" "$work/node_modules/http-cache-tests/server/server.mjs"
start "$proxy" --listen 127.0.0.1:0 --upstream "$url" "$@"

timeout 600 node "$work/score.mjs" run "$url" >"$work/results.json"
node "$work/score.mjs" judge "$work/results.json"
