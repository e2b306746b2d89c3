threads: 2
express: @express
shutdown_timeout: 10s
pid_file: pid
@secret
access_log: {to: access.log}
admin: {address: "127.0.0.1:@admin_port"}
listeners:
  - address: 127.0.0.1:@port
  - address: 127.0.0.1:@tls_port
    tls: {certificates: [{cert: "@certificate", key: "@certificate"}]}
store:
  @store
  @follow
  prefix: @prefix
  timeout: 1s
  ack: quorum
  on_outage: @on_outage
caches:
  stats: {ttl: 50ms}
  response: @response_cache
x-pool: &pool
  backends: @backends
  health: {path: /health, interval: 250ms, timeout: 1s, rise: 2, fall: 2, share: true}
  retries: @retries
  retry_on: @retry_on
  eject: {after: 3, for: 1s, statuses: [500, 503]}
  # A response has time for a connect and a try that both time out, and then for an answer.
  timeouts: {connect: 2s, try: @try_timeout, response: @response_timeout}
  connections: {idle_timeout: 2s}
x-tls-pool: &tls-pool
  <<: *pool
  backends: @tls_backends
  tls: {ca: "@certificate", server_name: @host}
  # Fewer handshakes, which a debug build on a busy machine could not afford.
  health: {path: /health, interval: 500ms, timeout: 1s, rise: 2, fall: 2, share: true}
  connections: {idle_timeout: 4s}
pools:
  plain:
    <<: *pool
    slow_start: 1s
  multiplexed:
    <<: *tls-pool
    protocol: http2
    balance: least_requests
  learn-strict:
    <<: *pool
    affinity: {mode: learn, cookie: sid, strict: true, ttl: 1d@hint}
  learn-cookie:
    <<: *pool
    affinity: {mode: learn, cookie: sid, ttl: 1d@hint}
  mcp:
    <<: *pool
    affinity: {mode: mcp, ttl: 1d@hint}
  learn:
    <<: *tls-pool
    protocol: http2
    affinity: {mode: learn, header: X-Session, ttl: 1d@hint}
  assign-strict:
    <<: *tls-pool
    protocol: http2
    affinity: {mode: assign, header: X-Session, strict: true, ttl: 1d}
  assign:
    <<: *tls-pool
    affinity: {mode: assign, header: X-Session, ttl: 1d}
  cookie:
    <<: *pool
    affinity: {mode: cookie, ttl: 1d}
routes:
  - retry_unsafe: @retry_unsafe
    response_headers: {set: {X-Last-Backend: "${backend.name}"}}
    routes:
      - {path: /plain, pool: plain}
      - {path: /cached, pool: plain, cache: @cache}
      - {path: /documents, pool: plain, cache: @cache, compress: true}
      - {path: /sliced, pool: plain, cache: @sliced_cache}
      - {path: /multiplexed, pool: multiplexed}
      - {path: /learn-strict, pool: learn-strict}
      - {path: /learn-cookie, pool: learn-cookie}
      - {path: /mcp, pool: mcp}
      - {path: /learn, pool: learn}
      - {path: /assign-strict, pool: assign-strict}
      - {path: /assign, pool: assign}
      - {path: /cookie, pool: cookie}
