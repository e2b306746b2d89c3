# Several sites on one port. The most specific host wins, then the longest path.
listeners:
  - address: 127.0.0.1:8080

pools:
  site:
    backends: [127.0.0.1:8001]
  api:
    backends: [127.0.0.1:8002, 127.0.0.1:8003]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    balance: least_requests
    health: {path: /healthz}

routes:
  - pool: site
    compress: true
  - path: /api
    pool: api
    strip_prefix: true        # the backend sees /users for /api/users
    request_headers: {set: {X-Env: prod}, remove: [X-Debug]}
    response_headers: {remove: [Server]}
  - host: "*.api.example.com"
    pool: api
  - host: old.example.com
    redirect: {to: "https://example.com"}
