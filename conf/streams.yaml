# WebSocket and server-sent events. Both work with no settings; these suit connections that last.
listeners:
  - address: 127.0.0.1:8080

shutdown_timeout: 5m          # how long open streams go on after a stop or an upgrade

pools:
  web:
    backends: [127.0.0.1:8001]
  live:
    backends: [127.0.0.1:8002]
    balance: least_requests   # an open stream counts as a request in flight
    timeouts:
      stream_idle: 10m        # the longest silence; keep it above the application's ping interval

routes:
  - {pool: web, compress: true}   # event streams are never compressed
  - {path: /live, pool: live}
  - {path: /exec, pool: live, upgrades: [SPDY/3.1, tcp]}   # as kubectl exec and docker attach ask
