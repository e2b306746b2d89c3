# Model Context Protocol servers. Every replica that shares the Redis sends a session to the
# server that opened it. Start another replica with PORT=8081.
listeners:
  - address: 127.0.0.1:${PORT:-8080}

store:
  url: ${REDIS_URL:-redis://127.0.0.1:6379}

pools:
  mcp:
    backends: [127.0.0.1:8001, 127.0.0.1:8002, 127.0.0.1:8003]
    retry_on: [502, 503]
    eject: {statuses: [5xx]}
    affinity: {mode: mcp, ttl: 1h}
    health: {share: true}     # the replicas take turns to probe
