#!/usr/bin/env bash
# Sends HTTP and WebSocket traffic through real proxies, and compares the results with curl's.
# Needs Debian's apt, curl, openssl and python3. Everything stays on loopback.
source "$(dirname "$0")/lib.sh"
source interop/servers.sh
unset no_proxy NO_PROXY

fetch=$(example fetch)
tail=$(example tail)

make_certificates
plain=$(free_port)
serve plain "$plain" python3 interop/origin.py "$plain"
secure=$(free_port)
serve secure "$secure" python3 interop/origin.py "$secure" "$WORK/cert.pem" "$WORK/key.pem"
start_tinyproxy
start_microsocks
start_dante

outcome() { if "$@" >"$WORK/body" 2>/dev/null; then cksum <"$WORK/body"; else echo refused; fi; }

try() { # PROXY works|refused
    local url by_curl heard through=(--ca "$WORK/ca.pem" --proxy "$1")
    for url in "://localhost:$plain/a?b=%2f" "s://localhost:$secure/a?b=%2f" "s://127.0.0.1:$secure/"; do
        by_curl=$(outcome curl -q -s -m 10 --cacert "$WORK/ca.pem" --proxy "$1" "http$url")
        # Without this, two clients that both fail would agree.
        if [[ $2 == works && $by_curl == refused ]]; then expect "curl $1 http$url" works refused; fi
        expect "$1 http$url" "$by_curl" "$(outcome "$fetch" "http$url" --timeout 10 "${through[@]}")"

        heard=$("$tail" "ws$url" --count 1 --for 5 "${through[@]}" 2>/dev/null || true)
        expect "$1 ws$url" "$2" "$([[ $heard == *'"text":"hello"'* ]] && echo works || echo refused)"
    done
}

try "http://user:pass@127.0.0.1:$TINYPROXY_PORT" works
try "http://user:wrong@127.0.0.1:$TINYPROXY_PORT" refused
try "http://127.0.0.1:$TINYPROXY_PORT" refused
try "socks5://user:pass@127.0.0.1:$MICROSOCKS_PORT" works
try "socks5h://user:pass@127.0.0.1:$MICROSOCKS_PORT" works
try "socks5://user:wrong@127.0.0.1:$MICROSOCKS_PORT" refused
try "socks5://127.0.0.1:$MICROSOCKS_PORT" refused
try "socks4://127.0.0.1:$DANTE_PORT" works
try "socks5://127.0.0.1:$DANTE_PORT" works

summary
cargo test --all-features --test it -- --ignored curl_reads_the_same_replies
