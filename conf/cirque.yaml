# Balances 127.0.0.1:8080 over three backends on this machine:
#
#   cirque run -c conf/cirque.yaml
#
# Only `listeners` and `pools` are required. Each value that is not an address, a name or
# commented out is the default, unless it says so. docs/configuration.md describes every key.

threads: auto                 # or a number
express: true                 # false serves requests with Pingora's ProxyHttp, which is slower
via: false                    # true names Cirque in a Via header for backends
shutdown_timeout: 30s         # how long a drain waits for requests in flight
# pid_file: cirque.pid
# user: cirque                # dropped to after binding

access_log:
  to: stdout                  # stdout | none | a path
  format: combined            # combined | json

admin:                        # leave out for no admin API
  address: 127.0.0.1:9090
  # token: ${ADMIN_TOKEN}     # required when the address is not loopback

listeners:
  - address: 127.0.0.1:8080   # 0.0.0.0:8080 serves other machines too
    half_close: false         # true answers a client that closes its sending half
trusted_proxies: []           # CIDRs whose forwarded headers are believed

limits:
  header_size: 64KiB          # a larger request head gets 431
  header_timeout: 10s         # a slower one gets 408
  body_size: 1GiB             # a larger body gets 413
  client_timeout: 60s         # an idle connection, or a stalled body
  connections: 50000
  streams: 256                # on one HTTP/2 or HTTP/3 connection
  # memory: 512MiB            # buffers and encoders; by default a quarter of the cgroup's limit

store:                        # where sessions are pinned; in this process unless Redis is named
  # url: redis://127.0.0.1:6379/0
  prefix: cirque
  timeout: 250ms
  ack: leader                 # leader | one | quorum: who has a write before it counts
  on_outage: serve            # serve | refuse
  follow: true                # learn every replica's pins, so that an outage misroutes none

caches:                       # each also takes `enabled: false`
  health: {ttl: 5s}
  routing: {ttl: 2s}
  stats: {ttl: 1s}
  session: {capacity: 100000, ttl: 60s}
  response: {size: 256MiB, max_object: 16MiB}   # for routes that have `cache`

pools:
  web:
    backends:                 # also host:port, https://host and unix:/path
      - 127.0.0.1:8001
      - 127.0.0.1:8002
      - {address: 127.0.0.1:8003, weight: 1, drain: false, backup: false}
    balance: round_robin      # round_robin | least_requests | peak_ewma | random | hash
    # hash: {header: X-Tenant}
    protocol: http1           # http1 | http2
    health:
      interval: 2s
      timeout: 2s
      rise: 2                 # passes in a row that bring a backend back
      fall: 3                 # failures in a row that take it out
      # path: /healthz        # an HTTP check instead of a TCP connect
      # status: 2xx
      # port: 8008            # in place of the backend's
    when_all_down: refuse     # refuse | try
    eject:                    # takes out a backend that fails requests while the others do not
      after: 5                # failures in a row
      for: 10s                # doubles when it is ejected again
      statuses: [5xx]         # the default is none
      slow: true              # the default is false
      max_percent: 50         # the default is 100
    slow_start: 10s           # the default is 0s
    retries: 2
    retry_on: [502, 503, timeout]     # the default is none; never a POST, or a session's request
    timeouts:
      connect: 2s
      try: 5s                 # before another backend is tried; the default is none
      response: 60s
      stream_idle: 1h
    connections:              # for each backend
      enabled: true
      max_idle: 256
      idle_timeout: 60s
      max_lifetime: 10m
      # max: 100              # requests in flight
      queue_timeout: 5s
    # affinity: {mode: cookie}    # cookie | learn | assign | mcp | address

routes:                       # the most specific host wins, then the longest path
  - pool: web
  # - {host: "*.example.com", path: /api, pool: web}
  # - {path: /static, pool: web, cache: {}}
