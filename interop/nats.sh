#!/usr/bin/env bash
# Runs the cluster example, and the tests that need a broker, against Debian's nats-server.
# shellcheck source=interop/lib.sh
source "$(dirname "$0")/lib.sh"
source interop/servers.sh

command -v nats-server >/dev/null || unpack nats-server
cluster=$(example cluster)

status() {
    "$@" >&2 && echo 0 || echo $?
}

# tests ARGUMENT...: each test starts a server of its own. TEST_BINARY spares the build.
tests() {
    if [[ -n ${TEST_BINARY:-} ]]; then
        "$TEST_BINARY" --ignored "$@"
    else
        cargo test --quiet --all-features --test it -- --ignored "$@"
    fi
}

port=$(free_port)
serve nats "$port" nats-server -js -a 127.0.0.1 -p "$port" -sd "$WORK/store"
expect 'both bots get every message' 0 "$(status "$cluster" "nats://127.0.0.1:$port")"
expect 'and again, on the same feed' 0 "$(status "$cluster" "nats://127.0.0.1:$port")"

port=$(free_port)
serve plain "$port" nats-server -a 127.0.0.1 -p "$port"
expect 'a broker with no JetStream is named as the cause' 1 \
    "$("$cluster" "nats://127.0.0.1:$port" 2>&1 | grep -c 'JetStream is off')"

expect 'feeds and budgets' 0 "$(status tests nats:: --skip nats::processes --test-threads 4)"
expect 'separate processes' 0 "$(status tests nats::processes --test-threads 1 --nocapture)"
summary
