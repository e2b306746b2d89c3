# Redis keys over HTTP: GET /kv/public:motd returns the value of `public:motd`.
listeners:
  - address: 127.0.0.1:8080

routes:
  - path: /kv
    redis:
      url: ${REDIS_URL:-redis://127.0.0.1:6379}
      key_prefix: "public:"    # any other key gets 403
      ttl: 5s
      capacity: 15000
  - path: /flags
    redis:
      url: ${REDIS_URL:-redis://127.0.0.1:6379}
      key_prefix: "flag:"
      content_type: application/json
      max_object: 64KiB
      ttl: 1m                  # Redis announces changes, so a long TTL serves nothing stale
    response_headers: {set: {Cache-Control: no-cache}}
    rate_limit: {requests: 100}
