# A tight limit for each client address on logins, and a looser one for each API key.
listeners:
  - address: 127.0.0.1:8080

pools:
  web:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}

routes:
  - pool: web
  - path: /login
    pool: web
    rate_limit: {requests: 5, per: 1m}
  - path: /api
    pool: web
    rate_limit: {requests: 100, per: 1s, burst: 200, header: X-Api-Key}
