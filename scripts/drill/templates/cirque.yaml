threads: 2
express: @express
shutdown_timeout: 10s
pid_file: pid
access_log: {to: access.log}
admin: {address: "127.0.0.1:@admin_port"}
listeners:
  - address: 127.0.0.1:@port
store:
  sentinel: {master: main, nodes: @sentinels}
  prefix: @prefix
  timeout: 1s
  ack: quorum
  on_outage: @on_outage
caches:
  stats: {ttl: 50ms}
  response: {size: 8MiB, max_object: 1MiB}
pools:
  plain: &pool
    backends: @backends
    health: {path: /health, interval: 250ms, timeout: 1s, rise: 2, fall: 2, share: true}
    eject: {for: 1s}
    timeouts: {response: 2s}
    connections: {idle_timeout: 2s}
  learn-strict:
    <<: *pool
    affinity: {mode: learn, cookie: sid, strict: true, ttl: 1d}
  learn:
    <<: *pool
    affinity: {mode: learn, header: X-Session, ttl: 1d}
  assign-strict:
    <<: *pool
    affinity: {mode: assign, header: X-Session, strict: true, ttl: 1d}
  assign:
    <<: *pool
    affinity: {mode: assign, header: X-Session, ttl: 1d}
  cookie:
    <<: *pool
    affinity: {mode: cookie, ttl: 1d}
routes:
  - {path: /plain, pool: plain}
  - {path: /cached, pool: plain, cache: {}}
  - {path: /learn-strict, pool: learn-strict}
  - {path: /learn, pool: learn}
  - {path: /assign-strict, pool: assign-strict}
  - {path: /assign, pool: assign}
  - {path: /cookie, pool: cookie}
