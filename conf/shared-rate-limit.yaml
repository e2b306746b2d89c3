# One allowance for each API key, however many replicas serve it. While Redis is down, each replica
# counts alone. Start another replica with PORT=8081.
listeners:
  - address: 127.0.0.1:${PORT:-8080}

store:
  url: ${REDIS_URL:-redis://127.0.0.1:6379}

pools:
  api:
    backends: [127.0.0.1:8001, 127.0.0.1:8002]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}

routes:
  - pool: api
    rate_limit: {requests: 600, per: 1m, header: X-Api-Key, shared: true}
