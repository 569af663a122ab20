#!/usr/bin/env bash
# Sends HTTP and WebSocket traffic through real proxies, and compares the results with curl's.
# Needs Debian's apt, curl, openssl and python3. Everything stays on loopback.
source "$(dirname "$0")/lib.sh"
source interop/servers.sh
unset no_proxy NO_PROXY

unpack tinyproxy-bin microsocks dante-server libwrap0
examples=$(example fetch >/dev/null && dirname "$(example tail)")

work=$WORK
start() { "$@" >>"$work/log" 2>&1 & PIDS+=($!); }

read -r plain secure tiny micro dante < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(5)]
ports = [s.getsockname()[1] for s in held]
for s in held: s.close()
print(*ports)')

openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=localhost \
  -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -keyout "$work/key.pem" -out "$work/cert.pem" 2>/dev/null

cat >"$work/origin.py" <<'PYTHON'
import base64, hashlib, http.server, ssl, sys

class Origin(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if key := self.headers["Sec-WebSocket-Key"]:
            digest = hashlib.sha1(key.encode() + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest()
            self.send_response(101)
            self.send_header("Connection", "Upgrade")
            self.send_header("Upgrade", "websocket")
            self.send_header("Sec-WebSocket-Accept", base64.b64encode(digest).decode())
            self.end_headers()
            self.wfile.write(b"\x81\x05hello")
            self.rfile.read(2)
            self.wfile.write(b"\x88\x02\x03\xe8")
            self.close_connection = True
            return
        body = f"{self.headers['Host']} {self.path} {self.headers['Proxy-Authorization']}\n".encode() * 5000
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

server = http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Origin)
if sys.argv[2:]:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*sys.argv[2:])
    server.socket = tls.wrap_socket(server.socket, server_side=True)
server.serve_forever()
PYTHON

printf '%s\n' '^127\.0\.0\.1$' '^localhost$' >"$work/allowed"
cat >"$work/tinyproxy.conf" <<CONF
Listen 127.0.0.1
Port $tiny
Timeout 60
Allow 127.0.0.1
BasicAuth user pass
Filter "$work/allowed"
FilterDefaultDeny Yes
CONF
cat >"$work/danted.conf" <<CONF
logoutput: stderr
internal: 127.0.0.1 port = $dante
external: 127.0.0.1
clientmethod: none
socksmethod: none
user.privileged: nobody
user.unprivileged: nobody
client pass { from: 127.0.0.0/8 to: 127.0.0.0/8 }
socks pass { from: 127.0.0.0/8 to: 127.0.0.0/8 command: connect }
CONF

start python3 "$work/origin.py" "$plain"
start python3 "$work/origin.py" "$secure" "$work/cert.pem" "$work/key.pem"
start tinyproxy -d -c "$work/tinyproxy.conf"
start microsocks -i 127.0.0.1 -b 127.0.0.1 -p "$micro" -u user -P pass
start danted -f "$work/danted.conf" -p "$work/danted.pid"
for port in "$plain" "$secure" "$tiny" "$micro" "$dante"; do
  tries=0
  until (: <>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do
    ((++tries < 100)) || { cat "$work/log" >&2; exit 2; }
    sleep 0.1
  done
done

failures=0
verdict() { # NAME GOT WANTED
  if [ "$2" = "$3" ]; then echo "ok   $1"; else echo "FAIL $1: got '$2', wanted '$3'"; ((++failures)); fi
}
outcome() { if "$@" >"$work/body" 2>/dev/null; then cksum <"$work/body"; else echo refused; fi; }

try() { # PROXY works|refused
  local url by_curl heard
  for url in "://localhost:$plain/a?b=%2f" "s://localhost:$secure/a?b=%2f" "s://127.0.0.1:$secure/"; do
    by_curl=$(outcome curl -q -s -m 10 --cacert "$work/cert.pem" --proxy "$1" "http$url")
    # Without this, two clients that both fail would agree.
    if [ "$2" = works ] && [ "$by_curl" = refused ]; then verdict "curl $1 http$url" refused works; fi
    verdict "$1 http$url" \
      "$(outcome "$examples/fetch" "http$url" --timeout 10 --ca "$work/cert.pem" --proxy "$1")" "$by_curl"

    heard=$("$examples/tail" "ws$url" --count 1 --for 5 --ca "$work/cert.pem" --proxy "$1" 2>/dev/null || true)
    verdict "$1 ws$url" "$([[ $heard == *'"text":"hello"'* ]] && echo works || echo refused)" "$2"
  done
}

try "http://user:pass@127.0.0.1:$tiny" works
try "http://user:wrong@127.0.0.1:$tiny" refused
try "http://127.0.0.1:$tiny" refused
try "socks5://user:pass@127.0.0.1:$micro" works
try "socks5h://user:pass@127.0.0.1:$micro" works
try "socks5://user:wrong@127.0.0.1:$micro" refused
try "socks5://127.0.0.1:$micro" refused
try "socks4://127.0.0.1:$dante" works
try "socks5://127.0.0.1:$dante" works

cargo test --all-features --test it -- --ignored curl_reads_the_same_replies || ((++failures))
echo "$failures failed"
((failures == 0))
