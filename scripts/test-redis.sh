#!/usr/bin/env bash
# Runs the store's scenarios against each server that `scripts/setup.sh redis` installs.
# Usage: FEATURES=LIST scripts/test-redis.sh [NAME...]
set -euo pipefail
cd "$(dirname "$0")/.."

readonly FEATURES=${FEATURES:?give the Cargo features, or run make test-redis}
readonly SERVERS=(redis-8 valkey-9)
(($#)) || set -- store:: kv:: connect:: over_redis:: http_cache::fleet:: http_cache::shared \
  affinity::failover:: affinity::outage:: affinity::shared_health:: affinity::topologies:: \
  affinity::following:: affinity::hashing:: affinity::losses:: affinity::shards::

say() { printf 'test-redis: %s\n' "$*" >&2; }

record=$(mktemp)
trap 'rm -f "$record"' EXIT
failed=()
for server in "${SERVERS[@]}"; do
  name=${server%-*} major=${server#*-}
  : >"$record"
  SCENARIO_REDIS=$PWD/target/$server/bin/$name-server SCENARIO_REDIS_RECORD=$record \
    cargo test --locked --features "$FEATURES" --test scenarios -- "$@" || failed+=("$server")

  # The harness has asked each server that it started for its name and version.
  sort "$record" | uniq -c | while read -r count version; do say "$count servers were $version"; done
  if [[ ! -s $record ]] || grep -qv "^$name $major\." "$record"; then
    say "no server was started, or one was not $name $major"
    failed+=("$server")
  fi
done
((${#failed[@]} == 0)) || { say "failed: ${failed[*]}"; exit 1; }
