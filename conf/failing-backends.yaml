# Clients do not see a backend that answers 503, hangs or is slow, even if it passes its probes.
listeners:
  - address: 127.0.0.1:8080

admin:
  address: 127.0.0.1:9090     # the dashboard and `cirque status` say which backend it is

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002, 127.0.0.1:8003]
    balance: least_requests
    health: {path: /healthz, method: HEAD, headers: {X-Probe: cirque}}
    when_all_down: try        # if every probe fails, the probe may be what is broken
    retry_on: [502, 503, timeout]
    timeouts: {try: 2s, response: 30s}
    eject: {statuses: [5xx], slow: true, max_percent: 50}
    slow_start: 10s

routes:
  - pool: web
  # A search changes nothing, though it is a POST.
  - {path: /search, pool: web, retry_unsafe: true}
  # A report takes long on any backend.
  - {path: /reports, pool: web, timeouts: {try: 2m, response: 5m}}
