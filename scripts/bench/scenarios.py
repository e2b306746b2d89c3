"""What is asked of the contenders. A new scenario is one more entry in `SCENARIOS`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

HOST = "bench.example"
KEY = "public:page"
STREAMS = 8
SESSIONS = 10_000
# The number of backends, and of routes, in the wide config.
WIDTH = 1000
# The size of the config with many routes, and how many of them are regexes.
ROUTES = 10_000
REGEXES = 100
# The file that is served, which is as long as a reply of the origin.
PAGE = "page.html"
# A reply that is too long for nginx's config, so the origin sends it from a file.
BULK = "/bulk"
# The share of requests that are traced.
SAMPLE = 0.01
# In a path or a header, it stands for each number below `distinct_requests` in turn.
NUMBER = "NNNNN"

_Check = Literal["forwards", "calls", "sticks", "spares origin", "logs", "relays", "traces"]

_FILES_ON_DISK = 1500
_BROWSER_HEADERS = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language": "en-US,en;q=0.5",
    "Accept-Encoding": "gzip, deflate, br",
    "Referer": f"http://{HOST}/catalogue",
    "Cookie": "theme=dark; visitor=7f3a9c1e5b2d4f608a1c3e5d7b9f0a24",
    "Sec-Fetch-Mode": "navigate",
    "Upgrade-Insecure-Requests": "1",
}
_GRPC_HEADERS = {
    "Content-Type": "application/grpc",
    "TE": "trailers",
    "User-Agent": "grpc-go/1.64.0",
    "Grpc-Accept-Encoding": "gzip",
}
# Field 1 of a protocol buffer, 128 bytes in all. A longer one's length would not be ASCII, and
# the checks read replies as text.
_GRPC_FIELD = b"\x0a\x7e" + b"x" * 126


def numbered(text: str, number: int) -> str:
    return text.replace(NUMBER, f"{number:05}")


@dataclass(frozen=True)
class Directives:
    """What a scenario adds to the configs. Each fills the slot of its name, and may hold others."""

    cirque_top: str = ""
    cirque_listener: str = ""
    cirque_pool: str = ""
    cirque_route: str = ""
    cirque_routes: str = ""
    nginx_http: str = ""
    nginx_upstream: str = ""
    nginx_listen: str = ""
    nginx_module: str = "proxy"
    nginx_pass: str = """proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";"""
    nginx_location: str = ""
    haproxy_global: str = ""
    haproxy_bind: str = ""
    haproxy_frontend: str = """http-request set-header X-Forwarded-Proto @scheme
    http-request set-header X-Forwarded-Host %[req.hdr(host)]"""
    haproxy_backend: str = ""
    haproxy_server: str = ""


@dataclass(frozen=True)
class Scenario:
    title: str
    # Contenders, by name. The ratio is of the subject to the best of its rivals.
    subject: str = "cirque"
    rivals: Sequence[str] = ("nginx", "haproxy")
    others: Sequence[str] = ()
    source: Literal["wrk", "h2load", "handshakes", "idle"] = "wrk"
    connections: int = 64
    # The length of a turn.
    seconds: int = 2
    scheme: Literal["http", "https"] = "http"
    method: str = "GET"
    path: str = "/"
    headers: Mapping[str, str] = field(default_factory=_BROWSER_HEADERS.copy)
    distinct_requests: int = 1
    request_kib: int = 0
    reply_kib: int = 1
    # Each body is one framed message, and the origin speaks HTTP/2.
    grpc: bool = False
    # Each handshake resumes a session, and still exchanges keys.
    resumes: bool = False
    needs_store: bool = False
    needs_files: bool = False
    # The contenders pass the bytes on unread, by the templates whose names begin with `tcp-`.
    tcp: bool = False
    # What is also reported for each CPU-second.
    counts: Literal["bytes", "connections"] | None = None
    check: _Check = "forwards"
    directives: Directives = field(default_factory=Directives)

    @property
    def contenders(self) -> list[str]:
        return [self.subject, *self.others, *self.rivals]

    @property
    def secure(self) -> bool:
        return self.scheme == "https"

    @property
    def request_body(self) -> bytes:
        return self._body(self.request_kib)

    @property
    def reply_bytes(self) -> int:
        return len(self._body(self.reply_kib))

    def _body(self, kib: int) -> bytes:
        size = kib * 1024
        if not self.grpc:
            return b"x" * size
        # Not compressed, and then the length.
        return b"\0" + size.to_bytes(4, "big") + _GRPC_FIELD * (size // len(_GRPC_FIELD))


_PINS = Directives(
    cirque_top="store: {url: 'redis://127.0.0.1:@store_port', timeout: @store_timeout}",
    cirque_pool="affinity: {mode: assign, cookie: visitor}",
    nginx_upstream="hash $cookie_visitor consistent;",
    haproxy_backend="""stick-table type string len 32 size 100k expire 30m
    stick on req.cook(visitor)""",
)
_CACHE = Directives(
    cirque_route="cache: {}",
    nginx_http="""proxy_cache_path @directory/cache keys_zone=pages:10m use_temp_path=off;
    open_file_cache max=1000;""",
    nginx_location="proxy_cache pages;",
    haproxy_global="cache pages\n    total-max-size 256\n    max-age 3600",
    # Its rules would run for hits too, for which the others build no request.
    haproxy_frontend="",
    haproxy_backend="http-request cache-use pages\n    http-response cache-store pages",
)
# A hundredth of the files fit in Cirque's memory. nginx keeps them all open, and verifies none.
_DISK = Directives(
    cirque_top="caches: {response: {size: 2MiB, disk: {dir: '@directory/cache'}}}",
    cirque_route="cache: {}",
    nginx_http=f"""proxy_cache_path @directory/cache levels=2 keys_zone=pages:10m use_temp_path=off;
    open_file_cache max={2 * _FILES_ON_DISK};
    sendfile on;
    tcp_nopush on;""",
    nginx_location="proxy_cache pages;",
)
# The cheapest settings found for each peer. By default, both move a reply in many small pieces.
_LARGE = Directives(
    nginx_location="proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;",
    haproxy_backend="option splice-response",
)
_TLS = Directives(
    cirque_listener="tls: {certificates: [{cert: '@certificate', key: '@certificate'}]}",
    nginx_http="""ssl_protocols TLSv1.2 TLSv1.3;
    ssl_certificate @certificate;
    ssl_certificate_key @certificate;""",
    nginx_listen="ssl",
    haproxy_bind="ssl crt @certificate",
)
_HTTP2 = replace(_TLS, nginx_listen="ssl http2", haproxy_bind="ssl crt @certificate alpn h2")
_GRPC = replace(
    _HTTP2,
    cirque_pool="protocol: http2",
    nginx_module="grpc",
    nginx_pass="grpc_pass grpc://origin;",
    # With `http-reuse always`, all clients share a connection to a backend, as they do in Cirque.
    haproxy_server="proto h2",
)
# nginx's cheapest settings for a small file. They trust an open file for a minute, while Cirque
# checks in each millisecond that the file is unchanged.
_FILES = Directives(
    cirque_routes="- {path: /static, files: '@files'}",
    nginx_http="open_file_cache max=1000; types { text/html html; }",
    nginx_location="location /static/ { root @files; }",
)
# What most real sites add to a plain proxy. A guard also makes Cirque check each path's spelling.
_SITE = Directives(
    cirque_route="""allow: [127.0.0.0/8]
    request_headers: {set: {X-Real-IP: "${client.ip}"}}
    response_headers: {set: {X-Frame-Options: DENY}}""",
    nginx_location="""allow 127.0.0.0/8; deny all;
            proxy_set_header X-Real-IP $remote_addr;
            proxy_hide_header X-Frame-Options;
            add_header X-Frame-Options DENY always;""",
    haproxy_backend="""http-request deny unless { src 127.0.0.0/8 }
    http-request set-header X-Real-IP %[src]
    http-response set-header X-Frame-Options DENY""",
)
_KEYS = Directives(cirque_routes="- {path: /kv, redis: {url: 'redis://127.0.0.1:@store_port'}}")
# The cheapest settings found. With `splice-auto` HAProxy costs as much here as when it copies, and
# its default pipes of 64 KiB double its cost. nginx cannot splice.
_TCP_BULK = Directives(
    nginx_location="proxy_buffer_size 256k;",
    haproxy_global="tune.pipesize 1048576",
    haproxy_backend="option splice-request\n    option splice-response",
)
# Each saves HAProxy one packet of a handshake.
_TCP_CONNECTIONS = Directives(
    haproxy_backend="option tcp-smart-accept\n    option tcp-smart-connect"
)

_TCP = Scenario("TCP, exchanges of 1 KiB on open connections", tcp=True, check="relays")
_HANDSHAKE = Scenario(
    "Full TLS 1.3 handshake, P-256",
    source="handshakes",
    connections=8,
    seconds=1,
    scheme="https",
    directives=_TLS,
)
_H2_GET = Scenario(
    f"HTTP/2 over TLS, {STREAMS} streams a connection",
    source="h2load",
    connections=16,
    scheme="https",
    directives=_HTTP2,
)
_H2_POST = replace(
    _H2_GET, title="HTTP/2 POST of 1 KiB over TLS", method="POST", path="/upload", request_kib=1
)

SCENARIOS = {
    "get": Scenario("GET, 1 KiB", others=["cirque-general"]),
    "post": Scenario("POST of 1 KiB", method="POST", request_kib=1),
    "site": Scenario(
        "GET with a guard and header edits", path="/shop/shoes/item?size=42", directives=_SITE
    ),
    "pins": Scenario(
        f"{SESSIONS:,} pinned sessions",
        headers={**_BROWSER_HEADERS, "Cookie": f"theme=dark; visitor={NUMBER:f>32}"},
        distinct_requests=SESSIONS,
        needs_store=True,
        check="sticks",
        directives=_PINS,
    ),
    "cache": Scenario("Cache hit, 1 KiB", path="/fresh", check="spares origin", directives=_CACHE),
    "disk": Scenario(
        "Cache hit from disk, 100 KiB",
        rivals=["nginx"],
        seconds=1,
        path=f"/fresh/{NUMBER}",
        distinct_requests=_FILES_ON_DISK,
        reply_kib=100,
        check="spares origin",
        directives=_DISK,
    ),
    "compressed": Scenario(
        "Compressed cache hit, 1 KiB",
        subject="cirque-compressing",
        rivals=["cirque"],
        seconds=1,
        path="/fresh",
        check="spares origin",
        directives=_CACHE,
    ),
    "tls": Scenario("HTTP/1.1 over TLS, keep-alive", scheme="https", directives=_TLS),
    "large": Scenario("GET, 100 KiB", seconds=1, reply_kib=100, directives=_LARGE),
    "handshake": _HANDSHAKE,
    "resumed": replace(_HANDSHAKE, title="Resumed TLS 1.3 handshake, P-256", resumes=True),
    "h2": _H2_GET,
    "h2-post": _H2_POST,
    "grpc": replace(
        _H2_POST,
        title="Unary gRPC call, 1 KiB each way",
        path="/bench.Echo/Call",
        headers=_GRPC_HEADERS,
        grpc=True,
        check="calls",
        directives=_GRPC,
    ),
    "tcp": _TCP,
    "tcp-bulk": replace(
        _TCP,
        title="TCP, downloads of 1 MiB",
        connections=8,
        seconds=1,
        path=BULK,
        reply_kib=1024,
        counts="bytes",
        directives=_TCP_BULK,
    ),
    "tcp-connections": replace(
        _TCP,
        title="TCP, a new connection for each exchange",
        seconds=1,
        headers={**_BROWSER_HEADERS, "Connection": "close"},
        counts="connections",
        directives=_TCP_CONNECTIONS,
    ),
    "idle": Scenario("Memory per idle connection", source="idle", connections=5000),
    "log": Scenario(
        "Access log to a file", subject="cirque-log", rivals=["cirque"], seconds=1, check="logs"
    ),
    "traced": Scenario(
        f"GET, 1 KiB, with {SAMPLE:.0%} traced",
        subject="cirque-traced",
        rivals=["cirque"],
        check="traces",
    ),
    "wide": Scenario(
        f"{WIDTH:,} backends and {WIDTH:,} routes",
        subject="cirque-wide",
        rivals=["cirque"],
        seconds=1,
        path=f"/shop/{NUMBER}/item",
        distinct_requests=WIDTH,
    ),
    "routes": Scenario(
        f"{ROUTES:,} routes, {REGEXES} of them regexes",
        subject="cirque-routes",
        rivals=["cirque"],
        seconds=1,
        path=f"/shop/{NUMBER}/item",
        distinct_requests=ROUTES - REGEXES,
    ),
    "file": Scenario(
        "Static file, 1 KiB",
        rivals=["nginx"],
        path=f"/static/{PAGE}",
        needs_files=True,
        check="spares origin",
        directives=_FILES,
    ),
    "keys": Scenario(
        "Redis key route, 1 KiB",
        rivals=["redis"],
        others=["cirque-uncached"],
        seconds=1,
        path=f"/kv/{KEY}",
        needs_store=True,
        check="spares origin",
        directives=_KEYS,
    ),
}
